"""The channel by least squares on the patterns, and examples of its error."""

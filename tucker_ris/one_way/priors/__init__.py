"""What else is known of a channel, and improves on least squares."""

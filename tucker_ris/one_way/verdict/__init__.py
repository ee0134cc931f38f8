"""Whether a one-way fit is believed, and the cause where it is not."""

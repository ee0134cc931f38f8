"""Captures, channels, estimates, beams and experiments, as files of named arrays."""

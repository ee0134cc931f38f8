"""Captures, channels, estimates and experiments in files. Import them from ``tucker_ris``."""

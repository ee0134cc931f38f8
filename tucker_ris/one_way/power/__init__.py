"""Fits of received power alone."""

"""What multiplies each block: an unsynchronised radio's phase, delay and gain."""

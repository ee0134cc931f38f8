"""Following a terminal that moves, from a few blocks in each frame."""

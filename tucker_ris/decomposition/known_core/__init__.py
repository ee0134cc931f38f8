"""The solver behind ``constrained_tucker``: a Tucker model whose core is known."""

"""The search: starts, steps, and the order in which they are tried."""

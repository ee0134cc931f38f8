"""The verdict: whether to believe a fit, and if not, why. It climbs nothing."""

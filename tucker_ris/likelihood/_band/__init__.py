"""The model on each subcarrier of a band, with a prior across them that is learned from the data.

Arrays here have the axes (B, F) of links and subcarriers. ``solution`` has the order of the steps:
``probes`` searches on a few subcarriers, ``singles`` fits each alone, ``pooled`` finds the terms
that only the whole band shows, ``gauge`` chooses the scales that make the single fits smooth,
``joint`` fits them under their delay profiles, and ``verdict`` judges the result.
"""

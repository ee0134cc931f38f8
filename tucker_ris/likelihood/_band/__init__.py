"""The model on each subcarrier of a band, with a prior across them that is learned from the data.

Arrays here have the axes (B, F) of links and subcarriers. ``probes`` searches on a few of those,
``singles`` fits each alone, ``gauge`` chooses the scales that make those fits smooth, and ``joint``
fits them under their delay profiles. ``solution`` has the order of these steps, and the verdict.
"""

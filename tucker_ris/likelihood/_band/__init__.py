"""The model on each subcarrier of a band, with a prior across them that is learned from the data.

Arrays here have the axes (B, F) of links and subcarriers. ``singles`` fits each subcarrier alone,
``gauge`` chooses the scales that make those fits smooth, ``joint`` fits them under their delay
profiles, and ``solution`` has the order of these steps and the verdict.
"""

"""The channel by least squares on the patterns, and examples of its error.

``pattern_basis.py`` holds the singular value decomposition of the patterns. It gives the fit, and
each block's *leverage*, its weight in its own fitted value. The leverage tells exactly how well the
other blocks would predict that block, with no refitting. A *spare* block is one beyond those that
least squares takes up. ``direct_path.py`` drops the direct path if the data show none, and are
precise enough that one which matters would have shown.

A fit (``problem.py``) carries a few random examples of its error. They are made from the blocks'
residuals, so they hold whatever the subcarriers' errors have in common. Each later stage changes
the examples as it changes the error, and the error bar is their mean energy at the end.
"""

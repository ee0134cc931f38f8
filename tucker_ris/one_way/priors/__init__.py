"""What else is known of a channel, and improves on least squares.

- ``rank_one.py``: each element's matrix has rank one. With under four spare blocks that fit has
  local optima, so it gets a search of its own, in ``rank_one_few_blocks.py``.
- ``delay_profile.py``: the subcarriers of a band share their paths' delays.
- ``angular.py``: a rectangular surface sees few directions, whose powers five folds learn.
- ``wavefronts.py``: with a line of sight, those directions are a few curved fronts.

The delay and angular priors are Wiener filters. A gain g on some part of the channel leaves g times
its error variance, counting the signal that it cuts, so they scale the examples by the root of g.

A new prior is a class in a file of its own, which meets ``interface.py`` and joins a route in
``choice.py``. Follow ``DelayPrior`` if it filters a fit that exists, and ``AngularPrior`` if it
must work with too few blocks for least squares.
"""

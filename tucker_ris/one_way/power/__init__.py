"""Fits of received power alone.

Powers are not linear in the patterns, so they have solvers of their own. Each amplitude is the norm
of a short vector that is linear in the pattern, and two models of that vector compete.

- ``ridge.py`` gives every element its own unknowns. It alternates between the vector's direction in
  each block and a ridge regression, from one start. The ridge begins large, which smooths away
  local optima, and is halved until five held-out folds are predicted no better. The same folds
  then judge the fit, so their error is slightly optimistic.
- ``fronts.py`` needs the surface's shape. It models the elements as a few curved wavefronts
  (``front_space.py``) with six unknowns each, which it finds on a grid (``front_grid.py``) and
  refines by Levenberg-Marquardt (``front_model.py``), one more at a time (``front_search.py``).
  ``priors/wavefronts.py`` takes the same search to complex samples.

``choice.py`` keeps the model that predicts held-out readings better. It is believed if the paired t
test prefers its predictions to the mean reading. ``verdict.py`` adds the faults that held-out
readings cannot show, and gives the status. ``changes.py`` finds a change of the bench that a fit of
all readings hides.
"""

"""Following a terminal that moves, from a few blocks in each frame.

A realistic H has a low rank, so a few blocks cannot determine G even if H is known. The last frame
must supply the rest. So this is an iterated extended Kalman filter: H is held, and each terminal
antenna has a state with its G_u and G_d, any direct paths, and their velocities.

- ``follow.py`` is the call :func:`track`, from an estimate to an estimate.
- ``state.py`` is what one frame leaves for the next, and makes that of a full training.
- ``dynamics.py`` predicts it.
- ``frame.py`` turns the new blocks into linear measurements of it.
- ``kalman.py`` corrects it. Each block has a free phase, and the evidence chooses how far to trust
  the prediction, so that nobody has to state a speed.
- ``held_H.py`` finds out whether H still fits.
- ``verdict.py`` gives the error bar, and says when a full training is due.
- ``report.py`` turns the state into an estimate's arrays.

``result.py`` imports the state, so this file imports nothing.
"""

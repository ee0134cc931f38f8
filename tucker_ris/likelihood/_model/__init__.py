"""The model: its parameters, its likelihood and its information. It judges nothing.

A ``Model`` says which terms are present and whether each H is fixed. It turns one vector of
parameters into the fibres of all slices. The *cost* (``cost.py``) is the negative log-likelihood,
in nats. The noise variances and the phases are not in the vector, because they are estimated anew
at every point. ``fisher.py`` has the cost's expected curvature. The fit, the Cramér-Rao bound
(``covariance.py``) and the test of identifiability (``rank.py``) all use the same ``Model``.

A ``MovingModel`` (``motion.py``) expands G and the offset in functions of time. Their coefficients
have a prior (``prior.py``), whose strength the evidence chooses (``evidence.py``).
"""

"""The verdict: whether to believe a fit, and if not, why. It climbs nothing.

``residual.py`` splits what a fit leaves into three parts: one along each fibre, and a rest that no
fit can change. That rest and the spare samples measure the noise without trusting the fit.
``diagnosis.py`` compares the parts with that noise. Its table ``TESTS`` gives each test's
statistic, its distribution, its threshold, and the status of a fit that fails it. ``drift.py``
asks whether the residual has a trend in time. ``rule.py`` decides whether a fit that passes is
believed, and ``causes.py`` names why one fails.
"""

"""Whether a one-way fit is believed, and the cause where it is not.

A fit is believed if it predicts held-out blocks clearly better than a link with no surface does
(``held_out.py``). "Better" means a lower held-out error, and "clearly" that an F test agrees. A
pattern is held out with all its repeats. This error is exact for least squares. For an improved
fit, its part above the noise is scaled down as the error bar was. Priors that work with few blocks
also refit five folds, which a paired t test judges. With no spare block that is the only evidence.

``rule.py`` names the cause where a fit is not believed. It also flags what a good prediction cannot
vouch for, such as a rival, and widens the error bar where the noise is known from few samples. The
other files each look for one fault of a bench.
"""

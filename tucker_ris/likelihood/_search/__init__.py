"""The search: starts, steps, and the order in which they are tried.

An *attempt* (``attempt.py``) begins at a start (``start.py``, in the order of ``schedule.py``) and
takes damped steps (``step.py``). After each stage, the problems that are decided leave the batch.

1. A quick attempt takes a few rough steps from a start that is computed from the data. Most
   problems end here. If its residual is too large, a second one has both optional terms.
2. A careful attempt carries the better of the two on, until it is within about a nat of its
   optimum. Problems with a guess, anchored patterns, random starts, or fewer than 2N blocks
   (2N/I with a fixed H) begin here.
3. The terms are decided (``terms.py``): the fit is repeated with each optional one added or
   dropped. A term adds a *price* to the cost, the threshold of its likelihood-ratio test. So the
   cheapest fit is that test's choice, and fits with different terms can be compared.
4. Further starts follow in rounds of three, up to about sixteen in all, or three for a large
   model. ``fit.py`` keeps the cheapest fit, and counts each other one as a vote or as a rival.
   While the best fit fails, every second round tries other terms.
5. Where the residual drifts in time, a moving fit is tried (``motion.py``), and replaces the
   still one if the evidence is for it.
6. A failure is explained (``explain.py``). If a few blocks stand out and the others can be fitted
   without them, they are called corrupt. Otherwise the known fault is named that would explain
   the most of the residual.

``search.py`` holds the first four stages. They pass three records along: an ``Optimum`` is where
one attempt ended, a ``Verdict`` what that shows by itself, and a ``Fit`` the best optimum so far,
with its verdict and the ``Votes`` of all starts.
"""

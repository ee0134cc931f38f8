"""What multiplies each block: an unsynchronised radio's phase, delay and gain.

``search.py`` chooses the terms, by the tests of ``evidence.py``. ``optimum.py`` fits given terms by
the Newton steps of ``alignment.py``. Phases make local optima, so it has two ``starts.py`` of
different kinds: each block's phase against the mean block, and the phases that bring the samples
into the patterns' span. The first is enough if it leaves only noise.
Links with few samples in a block get random starts too, until two agree.
Blocks that are stuck at a wrong delay are then matched again to what the others predict. Last, the
conjugate of the channel is tried, which fits a flat band just as well. A different optimum that
fits nearly as well is a *rival*, and flags the fit. ``errors.py`` adds what the terms cost.

A new term is a subclass of ``Term``, appended to ``TERMS`` in ``definitions.py``. The search, the
steps, the error bar and the verdict then take it up. To offer it to users, give it:

- a status for data that show it when it is ruled out, with a place in ``PRECEDENCE``;
- an argument of ``estimate_one_way``, and two fields of ``LinkFields`` and ``OneWayEstimate``,
  named as ``block_gain`` and ``has_block_gain`` are. Files save new fields by themselves;
- its words in ``_results/summary.py``, and a flag in ``cli``.
"""

"""The model on each subcarrier of a band, with a prior across them that is learned from the data.

Arrays here have the axes (B, F) of links and subcarriers. ``solution.py`` holds the order of the
steps, and each uses the model, the step and the tests of one subcarrier.

1. Three strong subcarriers, the *probes*, get the whole search (``probes.py``). They choose the
   terms, find corrupt blocks and look for motion. Only those that are believed have a say. If none
   is, those that pass the tests without block phases have it: phases can imitate an offset, so an
   unconfirmed fit that has them could lead the whole band astray.
2. Every other subcarrier is fitted alone (``singles.py``): from one quick attempt, from its
   neighbour's fit, or else from a short search.
3. What is too weak to show on one subcarrier is tested on all together (``pooled.py``). An offset
   or block phases are then added, and the phases are pooled and removed. A gain or a timing offset
   for each block flags the band, and so does motion.
4. Each subcarrier's fit has arbitrary scales. They are chosen so that H and G are smooth across the
   band (``gauge.py``).
5. The delay profiles of those smooth matrices become the prior of one fit of the whole band
   (``joint.py``). The block phases are among its unknowns (``phases.py``), so the error bar counts
   their error. If that fit predicts the data worse than the single fits do, by Akaike's criterion,
   or fails the tests on over a quarter of the subcarriers, each gets the whole search instead.
6. ``verdict.py`` says when the band is believed.

A term that only a band can show, such as a delay for each block, would be fitted in ``joint.py``.
"""

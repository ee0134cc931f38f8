"""The solver behind ``constrained_tucker``: a Tucker model whose core is known.

One path serves every core. It needs only a few products, above all Gram matrices and MTTKRPs
(``contractions.py``), and ``layouts.py`` forms them from a core's non-zeros or from all its
entries. A known factor meets the data once, and enters all else through its Gram matrix. Free
entries of the core are fitted as the one row of one more factor. ``arguments.py`` admits all this,
``model.py`` holds it, and ``solver.py`` runs these stages:

1. **Start** (``starts.py``). A sparse core has a closed form if a known factor has full column
   rank, and CP has one from a matrix pencil (``closed_form.py``). A *free core* is a Tucker fit of
   the same ranks with nothing known (``free_core.py``). Its bases compress the data to about the
   size of the core, and the starts for hard cores are solved on that copy (``compressed.py``,
   ``balanced_start.py``). Random starts race where that is cheap (``race.py``). With a mask, they
   count the missing entries as zeros at first, at a weight that fades away. The kinds take turns,
   because starts from one copy tend to make the same mistake. For known entries and Vandermonde
   columns, a fit without them is rearranged to match (``aligned_start.py``).
2. **Refine** (``refine.py``). Sweeps (``sweep.py``) run on the full tensor until they stop, or have
   cost as much as a few damped steps would. Those then take over (``gauss_newton.py``). Known
   entries are left out of them, and so is a non-negative one at zero while its slope points down.
   A Vandermonde factor moves only along its tangents (``vandermonde.py``).
3. **Repeat** (``../_search.py``). Two starts vote for the same fit if their tensors agree, at the
   missing entries too. A callback sees each iteration, and has no say in the search but to end it.
   Where the mask may allow a *twin*, which differs only at the missing entries, more must agree.
4. **Judge** (``verdict.py``). One ``Judge`` both ends the search and gives the status.
   ``completion.py`` tests whether the seen entries determine the missing ones, ``suitability.py``
   whether the model suits the data, and ``components.py`` whether components cancel.
5. **Attach gradients** (``gradients.py``), if torch asks for them. They come from Newton steps at
   the optimum, so none of the stages above is traced.

A new kind of start is a function from the indices of the open problems to factors, yielded in
``Starts``. A new constraint goes into ``sweep``, ``constrained_steps``, and the charts of
``gradients.py``.
"""

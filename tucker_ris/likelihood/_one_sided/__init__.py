"""The model with only one side, which is linear in the known factor::

    X[f, l, i, k] = exp(j phase[k]) (D[f, l, i] + sum_n S[k, n] G[f, l, n] H[f, i, n]) + W

All ``f`` of a problem share the phases. Its unknowns are held as (B, F, L, I, N + 1) *columns*:
the products of G and H, and then the offset D. ``model`` has the likelihood, ``search`` finds the
optimum and chooses the terms, and ``verdict`` judges it. All work is in double precision.
"""

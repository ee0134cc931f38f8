r"""Maximum likelihood for the Tucker-4 model whose last factor is a Khatri-Rao product.

Every slice of that model has rank one::

    X[:, :, k, l] = exp(j phase[k]) a (b + v)^T + W
    a = D1[:, l] + H1 (S1[k] * G1[l]),   b = D2[:, l] + H2 (S2[k] * G2[l])

``a`` and ``b`` are the slice's *fibres*, and each comes from one *side* (H, G, D, S). The slices
of one ``k`` are a *block*. The *offsets* D and the phases are optional *terms*. ``W`` is additive
noise of variance ``sigma2``. ``v`` is noise on the second fibre, with a variance ``nu`` for each
``l``; without it the likelihood is that of least squares.

Arrays here have one batch axis, and ``k`` comes last so that the long axis is contiguous:
slices are (B, L, I, J, K), fibres (B, L, I, K) and (B, L, J, K). ``docs/architecture.rst``
follows one fit through these files.
"""

"""
Block terms, beside TensorLy
============================

Three sources each light up a region of a 24×24 image, with their own course in
time. Each region is a matrix of rank two, so the film is a sum of three *block
terms* of ranks (2, 2, 1).

TensorLy's ``parafac`` has no block terms. With three components it cannot hold
the regions, and with six it does not know which belong together. A known core
says both.
"""

import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl
from tensorly.decomposition import parafac

from tucker_ris.decomposition import (
    block_term_core,
    constrained_tucker,
    cp_core,
)

rng, x = np.random.default_rng(0), np.arange(24)[:, None]
rows, columns = (
    np.exp(-(((x - c) / 2.5) ** 2))
    for c in ([3, 11, 7, 19, 15, 22], [4, 12, 20, 8, 16, 1])
)
courses = np.sin(np.arange(40)[:, None] * [0.2, 0.45, 0.7]) ** 2
core = block_term_core([(2, 2, 1)] * 3)
film = tl.tucker_to_tensor(
    (core, [rows, columns, courses])
) + 0.02 * rng.normal(size=(24, 24, 40))

fit = constrained_tucker(film, core, random_state=0)
print(f"Block terms: error {fit.errors[-1]:.3f}; {fit.reason}")
weights, (A, B, _) = cp = parafac(film, 3, tol=1e-9, n_iter_max=1000)
print(
    "parafac, rank 3: error "
    f"{tl.norm(tl.cp_to_tensor(cp) - film) / tl.norm(film):.3f}"
)

images = {
    "true": [rows[:, n : n + 2] @ columns[:, n : n + 2].T for n in (0, 2, 4)],
    "block terms": [
        fit.factors[0][:, n : n + 2] @ fit.factors[1][:, n : n + 2].T
        for n in (0, 2, 4)
    ],
    "parafac": [np.outer(a, b) for a, b in zip(A.T, B.T, strict=True)],
}
figure, panels = plt.subplots(3, 3, figsize=(5.5, 5.5), layout="constrained")
for row, (label, found) in zip(panels, images.items(), strict=True):
    row[0].set_ylabel(label)
    for axes, true in zip(
        row, images["true"], strict=True
    ):  # The order of the terms is open.
        nearest = max(
            found,
            key=lambda image, true=true: (
                abs(np.vdot(image, true)) / tl.norm(image)
            ),
        )
        axes.imshow(abs(nearest))
        axes.set(xticks=[], yticks=[])
plt.show()

# %%
# The verdict needs no noise level. A CP model of rank 3 has a best fit too, but
# the result says that this model does not suit the data.

misfit = constrained_tucker(film, cp_core(3), random_state=0)
print(f"It explains {misfit.explained:.0%}, block terms {fit.explained:.0%}.")
print(misfit.reason)

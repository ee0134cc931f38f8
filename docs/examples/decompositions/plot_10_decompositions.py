"""
Decompositions without radio
============================

What do the factorisations do for other data? Here are two uses.

Separable image filters
-----------------------

Each column of a matrix holds a noisy 24×24 filter that is the product of a
vertical and a horizontal profile. The matrix is then a Khatri-Rao product. The
figure shows that factorising it removes most of the noise.
"""

import matplotlib.pyplot as plt
import numpy as np
import tensorly as tl
from tensorly.tenalg import khatri_rao

from tucker_ris.decomposition import (
    constrained_tucker,
    khatri_rao_factorization,
)

rng = np.random.default_rng(0)
x = np.linspace(-3, 3, 24)[:, None]
vertical, horizontal = (
    np.exp(-(x**2) / 3) * np.cos(x * f) for f in ([0, 2, 3, 1], [3, 0, 2, 4])
)
noisy = khatri_rao([vertical, horizontal]) + 0.15 * rng.normal(
    size=(24 * 24, 4)
)
denoised = khatri_rao_factorization(noisy, (24, 24)).to_tensor()

figure, panels = plt.subplots(2, 4, figsize=(7, 3.6), layout="constrained")
for row, matrix, label in zip(
    panels, [noisy, denoised], ["noisy", "factorised"], strict=True
):
    row[0].set_ylabel(label)
    for axes, column in zip(row, matrix.T, strict=True):
        axes.imshow(column.reshape(24, 24), cmap="RdBu", vmin=-1, vmax=1)
        axes.set(xticks=[], yticks=[])

# %%
# Spectra from known mixtures
# ---------------------------
#
# Two dyes are mixed in known amounts. Each absorbs in its own band and emits in
# its own, but the first also passes a known 30 % of its energy to the second.
# That is a Tucker model with a known core and one known factor, and the spectra
# are the unknowns. The figure shows the emission spectra, recovered although a
# quarter of the measurements are missing.

core = np.zeros((3, 2, 2))  # Term, absorbing dye, emitting dye.
core[0, 0, 0], core[1, 1, 1], core[2, 0, 1] = 1, 1, 0.3
amounts = rng.random((12, 2))
terms = np.column_stack([amounts, amounts.prod(1)])
grid = np.linspace(400, 650, 60)[:, None]
absorption, emission = (
    np.exp(-(((grid - c) / 28) ** 2)) for c in ([460, 520], [510, 580])
)
data = tl.tucker_to_tensor((core, [terms, absorption, emission]))
data += 0.03 * rng.normal(size=data.shape)

seen = rng.random(data.shape) > 0.25
fit = constrained_tucker(
    np.where(seen, data, np.nan), core, {0: terms}, mask=seen, random_state=0
)
print(f"Converged: {fit.converged}, relative error {fit.errors[-1]:.3f}")

figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
found = (
    fit.factors[2] * (emission**2).sum(0) / (emission * fit.factors[2]).sum(0)
)  # Scale is open.
axes.plot(grid, emission, "k-", linewidth=1)
axes.plot(grid, found, ".")
axes.set(
    xlabel="Wavelength (nm)",
    ylabel="Emission",
    title="True (lines) and recovered spectra",
)
plt.show()

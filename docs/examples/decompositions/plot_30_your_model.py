"""
Your paper's model in five lines
================================

Most tensor models in wireless are Tucker models whose core is a few ones, often
with a known factor. Write down where the ones are, and
:func:`~tucker_ris.decomposition.constrained_tucker` does the rest. Each model
here is drawn at random, and observed at 20 dB.
"""

import matplotlib.pyplot as plt
import numpy as np

from tucker_ris.decomposition import SparseCore, constrained_tucker

rng, fits = np.random.default_rng(0), {}


def normal(*shape):
    return rng.normal(size=shape) + 1j * rng.normal(size=shape)


def observe(core, factors):
    clean = core.to_tensor(factors)
    noise = normal(*clean.shape)
    return clean + 0.1 * noise * np.linalg.norm(clean) / np.linalg.norm(noise)


# %%
# A reciprocal surface
# --------------------
# Pattern :math:`k` gives :math:`G\,\mathrm{diag}(s_k) H^T`. That is PARAFAC,
# with the patterns as a known factor. An integer stands for its core.
#
# G. T. de Araújo, A. L. F. de Almeida and R. Boyer, "Channel estimation for
# intelligent reflecting surface assisted MIMO systems: a tensor modeling
# approach", IEEE J. Sel. Topics Signal Process., 2021.

S = np.fft.fft(np.eye(64))
core = SparseCore([np.arange(64)] * 3, (64, 64, 64))
Y = observe(core, [normal(8, 64), normal(8, 64), S])
fits["Reciprocal surface"] = fit = constrained_tucker(Y, 64, {2: S})
print(fit)

# %%
# A beyond-diagonal surface
# -------------------------
# The 32 elements are connected in groups of four, so a pattern has one entry
# for each connected pair :math:`(i, j)`.
#
# A. L. F. de Almeida, B. Sokal, H. Li and B. Clerckx, "Channel estimation for
# beyond diagonal RIS via tensor decomposition".

i, j = np.kron(np.eye(8), np.ones((4, 4))).nonzero()
core = SparseCore([i, j, np.arange(128)], (32, 32, 128))
S = np.linalg.qr(normal(160, 8, 4, 4)).Q.reshape(160, 128)
Y = observe(core, [normal(8, 32), normal(8, 32), S])
fits["Beyond-diagonal surface"] = constrained_tucker(Y, core, {2: S})

# %%
# Block terms
# -----------
# Each of three users has two paths and one spreading code. Nothing is known.
#
# L. De Lathauwer, "Decompositions of a higher-order tensor in block terms,
# part II: definitions and uniqueness", SIAM J. Matrix Anal. Appl., 2008.

path = np.arange(6)
core = SparseCore([path, path, path // 2], (6, 6, 3))
Y = observe(core, [normal(8, 6), normal(30, 6), normal(8, 3)])
fits["Block terms"] = constrained_tucker(Y, core, random_state=0)

# %%
# CONFAC
# ------
# Each of five terms takes one antenna, one stream of symbols and one known
# code. The allocation matrices say which, and here they are lists.
#
# A. L. F. de Almeida, G. Favier and J. C. M. Mota, "A constrained factor
# decomposition with application to MIMO antenna systems", IEEE Trans. Signal
# Process., 2008.

antenna, stream, code = [0, 0, 1, 2, 2], [0, 1, 1, 2, 3], [0, 1, 2, 3, 0]
core = SparseCore([antenna, stream, code], (3, 4, 4))
C = np.fft.fft(np.eye(4))
Y = observe(core, [normal(6, 3), normal(40, 4), C])
fits["CONFAC"] = constrained_tucker(Y, core, {2: C}, random_state=0)

# %%
# PARATUCK
# --------
# Block :math:`k` is :math:`H\,\mathrm{diag}(\phi_k) W \mathrm{diag}(\psi_k)
# X^T`, with known allocations of three antennas and two streams. The code
# :math:`W` is the core's values, and the allocations' products are a factor.
#
# A. L. F. de Almeida, G. Favier and J. C. M. Mota, "Space-time
# spreading-multiplexing for MIMO wireless communication systems using the
# PARATUCK-2 tensor model", Signal Processing, 2009.

m, r = np.indices((3, 2)).reshape(2, 6)
core = SparseCore([m, r, np.arange(6)], (3, 2, 6), values=normal(6))
F = rng.integers(2, size=(16, 3))[:, m] * rng.integers(2, size=(16, 2))[:, r]
Y = observe(core, [normal(6, 3), normal(40, 2), F])
fits["PARATUCK"] = constrained_tucker(Y, core, {2: F}, random_state=0)

# %%
# Every fit ends a little below the noise, since it takes up some of it.

figure, axes = plt.subplots(figsize=(6.5, 2.6), layout="constrained")
bars = axes.barh(list(fits), [fit.errors[-1] for fit in fits.values()])
words = {True: "converged", False: "not converged"}
axes.bar_label(
    bars,
    [words[bool(fit.converged)] for fit in fits.values()],
    label_type="center",
    color="white",
)
axes.axvline(0.1, color="k", linestyle="--", label="noise")
axes.set(xlabel="Residual over the data's norm", xlim=(0, 0.135))
axes.invert_yaxis()
axes.legend(loc="upper right")
plt.show()

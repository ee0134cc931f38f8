"""The directions that a rectangular surface sees: a twice oversampled two-dimensional DFT.

The spacing and the carrier do not enter, since the grid covers every phase step between neighbours.
"""

import math

import numpy as np
import tensorly as tl

from ...backend import Array, from_host, ops
from ...tenalg import adjoint, flatten

_OVERSAMPLING = 2
_BLUR_CELLS = 1.5  # About the width of one path's main lobe on this grid.
_NEAREST_SOURCE = 0.5  # In apertures, at a spacing of half a wavelength.


class Angles:
    """The (N, G) matrix ``A`` of steering vectors, applied one axis of the surface at a time.

    A *front* is a (B, N) phase factor on every steering vector, for a source in the near field.
    """

    def __init__(self, shape: tuple[int, int], like: Array) -> None:
        self.shape, self._like = shape, like
        self.grid = tuple(1 if n == 1 else _OVERSAMPLING * n for n in shape)
        self.size = math.prod(self.grid)
        self._axes = [
            from_host(np.exp(2j * np.pi * np.outer(np.arange(n), np.arange(cells)) / cells), like)
            for n, cells in zip(shape, self.grid, strict=True)
        ]
        self._blurs = []
        for cells in self.grid:
            distance = abs(np.subtract.outer(np.arange(cells), np.arange(cells)))
            wrapped = np.minimum(distance, cells - distance)
            self._blurs.append(from_host(np.exp(-((wrapped / _BLUR_CELLS) ** 2) / 2), like))

    @staticmethod
    def _along_both(matrices: list[Array], x: Array) -> Array:
        (B, _, n), (down, across) = x.shape, matrices
        x = (down @ x.reshape(B, down.shape[1], -1)).reshape(B, -1, across.shape[1], n)
        return (across @ x).reshape(B, -1, n)

    def analyze(self, front: Array, x: Array) -> Array:
        """Return ``A^H x`` for (B, N, n) columns."""
        return self._along_both([adjoint(a) for a in self._axes], x * front.conj()[..., None])

    def synthesize(self, front: Array, x: Array) -> Array:
        """Return ``A x`` for (B, G, n) columns."""
        return self._along_both(self._axes, x) * front[..., None]

    def pooled_ratio(self, shown: Array, expected: Array) -> Array:
        """Return the ratio of two (B, G) spectra, pooled so that one cell cannot fit the noise.

        It is the geometric mean of three ratios: of the row sums, of the column sums, and of the
        spectra after a blur.
        """
        pools = []
        for x in (shown, expected):
            x = x.reshape(-1, *self.grid) + ops.tiny(x)
            blurred = self._blurs[0] @ x @ self._blurs[1]
            pools.append(tl.log(x.sum(2))[:, :, None] + tl.log(x.sum(1))[:, None] + tl.log(blurred))
        return flatten(tl.exp((pools[0] - pools[1]) / 3), 2)

    def curvatures(self) -> list[float]:
        """List the apertures over distances to try, in steps of 0.4 radians at the edge."""
        step = 1 / max(self.shape)
        count = math.floor(1 / (_NEAREST_SOURCE * step))
        return [step * n for n in range(-count, count + 1)]

    def front(self, curvature: Array) -> Array:
        """Return the quadratic phase fronts of (B,) curvatures."""
        down, across = (np.arange(n) - (n - 1) / 2 for n in self.shape)
        radii = np.add.outer(down**2, across**2).ravel() * np.pi / (2 * max(self.shape))
        return tl.exp(1j * curvature[:, None] * from_host(radii, self._like))

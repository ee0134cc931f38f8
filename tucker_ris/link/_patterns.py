"""Designs for the pilots, the code and the surface's patterns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import check_choice, check_count, check_flag
from ..backend import (
    ArrayLike,
    RandomState,
    check_array,
    check_machine_memory,
    from_host,
    generator,
)
from ._anchored import anchored_patterns
from ._protocol import Protocol

PATTERN_KINDS = (
    "dft",
    "hadamard",
    "shuffled_dft",
    "scrambled_dft",
    "random_phase",
    "quantized",
    "on_off",
)
DESIGNS = ("auto", "paper", "anchored", *PATTERN_KINDS)
_DRAWS = 100  # The worst case, N + 1 blocks of one bit, succeeds in a third of the draws.
_BYTES_FOR_A_SETTING = 100  # Both patterns, and what it takes to draw and check them.


def _fourier(rows: NDArray[Any], columns: NDArray[Any], size: int) -> NDArray[Any]:
    roots = np.exp(-2j * np.pi / size * np.arange(size))
    return np.asarray(roots[np.outer(rows, columns) % size])


def dft(rows: int, columns: int) -> NDArray[Any]:
    """Return the corner of the smallest DFT matrix that has it, with entries of modulus one."""
    return _fourier(np.arange(rows), np.arange(columns), max(rows, columns))


def _draw(kind: str, K: int, N: int, bits: int, direct: bool, rng: np.random.Generator) -> Any:
    """With ``direct``, a structured kind leaves out its constant column, the first."""
    if kind == "dft":
        return dft(K, N + direct)[:, direct:]
    if kind == "hadamard":
        return 1.0 - 2 * (np.bitwise_count(np.arange(K)[:, None] & (np.arange(N) + direct)) % 2)
    if kind == "shuffled_dft":
        return dft(K, N + direct)[rng.permutation(K), direct:]
    if kind == "scrambled_dft":
        size = max(K, N + direct)
        return _fourier(
            rng.permutation(size)[:K], rng.permutation(size - direct)[:N] + direct, size
        )
    if kind == "random_phase":
        return np.exp(2j * np.pi * rng.random((K, N)))
    if kind == "quantized":
        return np.exp(2j * np.pi * rng.integers(2**bits, size=(K, N)) / 2**bits)
    # Each element is on in half the blocks, so that none is left out by chance.
    return 1.0 * rng.permuted(np.tile(np.arange(K)[:, None] < (K + 1) // 2, N), axis=0)


def _separating(kind: str, K: int, N: int, bits: int, rng: np.random.Generator) -> Any:
    """Draw patterns that are independent of a constant. Few levels may depend on it by chance."""
    for _ in range(_DRAWS):
        S = _draw(kind, K, N, bits, True, rng)
        if kind not in ("quantized", "on_off") or np.linalg.matrix_rank(
            np.c_[S, np.ones(K)]
        ) == min(K, N + 1):
            break
    return S


def _kinds(patterns: str | Sequence[str | ArrayLike], K: int, N: int) -> Sequence[str | ArrayLike]:
    if not isinstance(patterns, str):
        if not isinstance(patterns, Sequence) or len(patterns) != 2:
            raise ValueError("patterns must be a name, or a (downlink, uplink) pair.")
        return patterns
    name = check_choice("patterns", patterns, DESIGNS)
    if name == "auto":
        name = "scrambled_dft" if K > N else "random_phase"
    pairs = {"paper": ("dft", "hadamard"), "shuffled_dft": ("dft", "shuffled_dft")}
    return pairs.get(name, (name, name))


def design_protocol(
    n_bs: int = 8,
    n_ut: int = 4,
    n_ris: int = 16,
    n_slots: int | None = None,
    n_blocks: int | None = None,
    n_codes: int | None = None,
    *,
    patterns: str | Sequence[str | ArrayLike] = "auto",
    bits: int | None = None,
    random_state: RandomState = 0,
    direct: bool = False,
) -> Protocol:
    r"""Design a protocol with DFT pilots and code, :math:`X X^H = I` and :math:`C^H C = I`.

    The default sizes are the paper's.

    Parameters
    ----------
    n_bs, n_ut, n_ris : int
        M, L and N.
    n_slots, n_blocks, n_codes : int, optional
        T, K and P; by default 2M, 4N and 2L.
    patterns : str, or (downlink, uplink) pair
        ``"auto"`` is the best design that we have measured for this K, and ``"paper"`` is
        ``("dft", "hadamard")``. ``"anchored"`` holds each direction at one pattern while the
        other runs through orthogonal ones, which from K = 2N gives a closed form for any channel.
        With fewer blocks they are random, and :func:`estimate` needs ``surface_shape``.
        Each entry of a pair is your own (K, N) array or a kind; a kind alone serves both links.

        - ``"dft"``, ``"hadamard"``: the corner of a DFT or Sylvester-Hadamard matrix.
        - ``"shuffled_dft"``: the DFT's rows in random order. Alone, it leaves the downlink's
          in their natural order.
        - ``"scrambled_dft"``: random columns of the DFT, with rows in random order.
        - ``"random_phase"``: independent uniform phases.
        - ``"quantized"``: independent phases from :math:`2^b` levels.
        - ``"on_off"``: each element is on in a random half of the blocks.
    bits : int, optional
        :math:`b`. By default one for ``"quantized"``, and any phase for ``"anchored"``.
    random_state : int or numpy generator, optional
        Fixed by default, so that the same call gives the same protocol.
    direct : bool
        Whether the patterns must separate a direct path, which acts as one more element that
        is always on. No element then keeps one setting throughout. It takes K > N.

    Returns
    -------
    Protocol
        On the configured backend and device, in the configured precision.

    See Also
    --------
    Protocol, check_identifiability, simulate

    Examples
    --------
    >>> tr.design_protocol(n_ris=32, patterns="quantized", bits=2)
    Protocol(M=8, L=4, N=32, T=16, K=128, P=8)
    """
    M, L, N = check_count("n_bs", n_bs), check_count("n_ut", n_ut), check_count("n_ris", n_ris)
    T = check_count("n_slots", 2 * M if n_slots is None else n_slots)
    K = check_count("n_blocks", 4 * N if n_blocks is None else n_blocks)
    P = check_count("n_codes", 2 * L if n_codes is None else n_codes)
    if bits is not None and check_count("bits", bits) > 32:
        raise ValueError(f"bits must be at most 32, got {bits}. Use patterns='random_phase'.")
    check_flag("direct", direct)
    size = _BYTES_FOR_A_SETTING * (K * N + M * T + P * L)
    check_machine_memory(f"A protocol with M={M}, L={L}, N={N}, T={T}, K={K}, P={P}", size)
    rng, pilots, responses = generator(random_state, "patterns"), from_host(dft(M, T) / T**0.5), []
    if isinstance(patterns, str) and patterns == "anchored":
        patterns = [from_host(S) for S in anchored_patterns(K, N, bits, direct, rng)]
    for kind in _kinds(patterns, K, N + direct):
        if isinstance(kind, str):
            request = check_choice("patterns", kind, PATTERN_KINDS), K, N, bits or 1
            S = from_host(_separating(*request, rng) if direct else _draw(*request, False, rng))
        elif tuple((S := check_array("patterns", kind, like=pilots)).shape) != (K, N):
            raise ValueError(f"patterns must have shape (K, N) = {K, N}, got {tuple(S.shape)}.")
        responses.append(S)
    return Protocol(pilots, from_host(dft(P, L) / P**0.5), *responses)

"""What users pass and do with results, which their type checker must accept. It is never run."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

import tucker_ris as tr
from tucker_ris.backend import Array
from tucker_ris.decomposition import constrained_tucker


def closed_loop(
    Y: NDArray[np.complex128], valid: NDArray[np.bool_], H: NDArray[np.complex64]
) -> None:
    protocol = tr.Protocol(np.eye(8), [[1, 1], [1, -1]], H, H)
    result = tr.estimate(Y, protocol, noise_variance=(0.1, np.float32(2)), valid_blocks=valid)
    tr.estimate(Y, protocol, frequencies=[0.0, 1e6], known_H=(H, H), valid_blocks=[True, False])
    tr.estimate(Y, protocol, frequencies=range(4))
    tr.simulate(result.channels, protocol, snr_db=(10, 20))
    tr.beamform(result, (1e-3, 1e-3), power=(1, np.float64(2)), weights=[1, 2])
    found: NDArray[np.complex128] = result.channels.H_d
    print(
        np.abs(found).max(), result.converged.all(), tr.nmse(result.channels, result)["H_d"].item()
    )


def bench(
    power: NDArray[np.float32], patterns: NDArray[np.uint8], Y: NDArray[np.complex64]
) -> float:
    fit = tr.estimate_from_power(power, patterns)
    tr.estimate_one_way(Y, patterns.tolist(), noise_variance=0.1).predict(patterns).astype(complex)
    beams = tr.beamform_one_way(fit, 1e-9, states=[1, -1j])
    return float(beams.rate) + float(np.std(fit.predict_dbm([[0, 1]])))


def tensors(X: NDArray[np.float64], seen: NDArray[np.bool_]) -> None:
    def watch(factors: list[NDArray[np.float64]], error: float) -> None: ...

    fit = constrained_tucker(X, np.ones((2, 2, 2)), {0: X[0]}, mask=seen, callback=watch)
    print(np.linalg.norm(fit.to_tensor() - X), fit.factors[0].T.copy())


def an_array_is_not_a_tuple(host: NDArray[Any]) -> list[Array]:
    """In strict mode an ignore that is not needed is an error, so this one is a check."""
    return [host, (1, 2)]  # type: ignore[list-item]

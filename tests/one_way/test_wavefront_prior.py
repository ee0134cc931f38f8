"""Complex samples of a curved front, from few and noisy blocks."""

import numpy as np
from helpers import cn, db, device, host, power, quietly

import tucker_ris as tr


def test_a_front_is_fitted_with_its_few_unknowns_and_noise_is_not(backend):
    rng, (y, x) = np.random.default_rng(0), (at.ravel() - 5.5 for at in np.indices((12, 12)))
    cascade = np.exp(1j * (0.9 * x - 1.7 * y - 0.04 * x**2 - 0.07 * y**2)) / 12
    S = rng.integers(2, size=(48, 144)) * 1.0
    samples = S @ cascade + 0.3 + 0.25 * cn(rng, 48)
    both = np.stack([samples, rng.permutation(samples)])[:, None, None]
    fit = quietly(tr.estimate_one_way, device(both), device(S), surface_shape=(12, 12))
    assert host(fit.converged).tolist() == [True, False]
    # Six real unknowns, from 48 blocks at 6 dB, leave -18 dB. A learnt spectrum leaves about -9.
    error = power(host(fit.cascade)[0, 0, 0] - cascade)
    assert db(error) < -14
    assert error < host(fit.expected_errors)[0, 0] < 0.3
    assert abs(host(fit.predict(device(S)))[0, 0, 0] - S @ cascade - 0.3).max() < 0.25

"""One-way links written out from the model's equation, and their scores."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from helpers import OUTSIDE, cn, db, host, power, quietly

import tucker_ris as tr

SPACING = 312.5e3
RADIOS = ("intel5300", "atheros", "nexmon")


class Link(NamedTuple):
    received: np.ndarray  # (F, R, S, K)
    patterns: np.ndarray
    frequencies: np.ndarray | None  # None for one subcarrier.
    cascade: np.ndarray  # (F, R, S, N) the truth, at the terms' mean delay and gain
    direct: np.ndarray  # (F, R, S)
    noise_variance: float

    def fit(self, **options):
        received = self.received[0] if self.frequencies is None else self.received
        arguments = {
            "received": received,
            "patterns": self.patterns,
            "frequencies": self.frequencies,
        }
        return quietly(tr.estimate_one_way, **arguments | options)

    def error_db(self, fit):
        """Return the cascade's NMSE, after the best common phase if the fit has block phases."""
        guess = host(fit.cascade).reshape(self.cascade.shape)
        if fit.has_block_phase:
            guess = guess * np.exp(1j * np.angle(np.vdot(guess, self.cascade)))
        return db(power(guess - self.cascade) / power(self.cascade))

    def excess_db(self, fit):
        """Return the error over the fit's own error bar."""
        return self.error_db(fit) - db(fit.expected_errors[0])

    def as_known(self, fit):
        """Return a fit with the true channel in it, from which the best beams follow."""
        shape = fit.cascade.shape
        return replace(
            fit, cascade=self.cascade.reshape(shape), direct=self.direct.reshape(shape[:-1])
        )

    def power(self, settings):
        """Return the true mean power under each of (K, N) settings."""
        channel = self.cascade @ host(settings).T + self.direct[..., None]
        return (abs(channel) ** 2).mean((0, 1, 2))

    def gain_db(self, setting):
        return db(self.power(host(setting)[None])[0] / self.power(self.patterns).mean())

    def best_gain_db(self, *starts):
        """Return the gain of the best two-state setting that flips find from many starts."""
        low, high = self.patterns.min(), self.patterns.max()
        rows = np.c_[self.cascade.reshape(-1, self.patterns.shape[1]), self.direct.ravel()]
        inner, best = (rows.conj().T @ rows).real, -np.inf
        for start in (*starts, *self.patterns[:16]):
            x = np.r_[host(start).astype(float), 1]
            while True:
                step = low + high - 2 * x[:-1]
                gains = 2 * step * (inner @ x)[:-1] + step**2 * inner.diagonal()[:-1]
                if gains.max() <= 1e-12 * inner.trace():
                    break
                x[gains.argmax()] += step[gains.argmax()]
            best = max(best, self.gain_db(x[:-1]))
        return best

    def loss_db(self, setting):
        return self.best_gain_db(setting) - self.gain_db(setting)


def link(
    seed,
    N=16,
    K=64,
    F=1,
    antennas=(1, 1),
    snr_db=20,
    direct_db=None,
    spread=40e-9,
    phase=0.0,
    delay=0.0,
    gain_db=0.0,
    coupling_db=None,
    state_drift_deg=0.0,
    patterns=None,
    frequencies=None,
    packets=None,
):
    """Draw a link whose hops have 20 paths each, with an exponential delay ``spread``.

    The SNR and the direct path are relative to what the surface adds under random patterns of ±1.
    ``phase`` (radians; infinite for uniform), ``delay`` (seconds) and ``gain_db`` are deviations
    between blocks. ``packets`` are measured complex gains and delays in their place.
    """
    rng, (R, S) = np.random.default_rng([seed, 77]), antennas
    f = SPACING * (np.arange(F) - F // 2) if frequencies is None else frequencies
    signs = rng.choice([-1.0, 1.0], size=(K, N)) if patterns is None else patterns
    (K, N), F = signs.shape, len(f)

    def hop(*shape):
        paths = np.exp(-2j * np.pi * f[:, None] * spread * rng.exponential(size=20))
        return (paths @ cn(rng, 20, np.prod(shape))).reshape(F, *shape)

    def at_power(x, wanted):
        return x * (wanted * F * R * S / power(x)) ** 0.5

    g, h = hop(R, 1, N), hop(1, S, N)
    cascade = at_power(g * h, 1)
    direct = at_power(hop(R, S), 0 if direct_db is None else 10 ** (direct_db / 10))
    clean = cascade @ signs.T + direct[..., None]
    if coupling_db is not None:  # The wave enters at one element, and leaves at its neighbour.
        mutual = at_power(g * np.roll(h, 1, -1), 10 ** (coupling_db / 10))
        clean = clean + mutual @ (signs * np.roll(signs, 1, 1)).T
    if state_drift_deg:  # The responses of the states turn apart, from one edge to the other.
        turn = np.radians(state_drift_deg) * np.linspace(-1, 1, F)[:, None, None]
        clean = cascade @ (signs * np.exp(1j * turn * signs.real)).swapaxes(1, 2)[:, None]
        clean = clean + direct[..., None]
    variance = 10 ** (-snr_db / 10)
    received = clean + variance**0.5 * cn(rng, *clean.shape)

    phases = 2 * np.pi * rng.random(K) if phase == np.inf else phase * rng.standard_normal(K)
    gains = np.exp(1j * phases) * 10 ** (gain_db * rng.standard_normal(K) / 20)
    gains, delays = (gains, delay * rng.standard_normal(K)) if packets is None else packets
    gains, delays = gains / np.exp(np.log(abs(gains)).mean()), delays - delays.mean()
    received = received * (gains * np.exp(-2j * np.pi * f[:, None] * delays))[:, None, None]
    return Link(received, signs, f if F > 1 else None, cascade, direct, variance)


def radio(name, seed, K=300):
    """Return the options of :func:`link` for K packets of a measured Wi-Fi radio."""
    data = np.load(OUTSIDE / "measured" / "packet_impairments.npz")
    first = np.random.default_rng([seed, 78]).integers(400 - K + 1)
    packets = tuple(data[f"{name}_{part}"][first : first + K] for part in ("gain", "delay"))
    return {"K": K, "frequencies": data[f"{name}_frequencies"], "packets": packets}


def readings(one, seed, floor_db=-np.inf):
    """Return a link's powers as a receiver logs them: in whole dBm, with 0.5 dB of noise."""
    watts = one.power(one.patterns) + 10 ** (floor_db / 10)
    return np.round(
        db(watts) - 60 + 0.5 * np.random.default_rng([seed, 81]).normal(size=len(watts))
    )


def plane_waves(seed, n_links=20):
    """Fit 16 patterns on two to four plane waves at 5 to 25 dB, with the surface's shape.

    Return which links converged, and for those the error over its bar in dB.
    """
    rng, side = np.random.default_rng([seed, 87]), (8, 8, 16)[seed % 3]
    S, (rows, columns) = rng.choice([-1.0, 1.0], (16, side**2)), np.divmod(np.arange(side**2), side)

    def cascade(n_waves):
        down, across = 2 * np.pi * rng.random((2, n_waves, 1))
        waves = cn(rng, n_waves) @ np.exp(1j * (down * rows + across * columns))
        return waves / np.linalg.norm(waves)

    C = np.array([cascade(n) for n in rng.integers(2, 5, n_links)])
    noise = 10 ** (-rng.uniform(5, 25, (n_links, 1)) / 20) * cn(rng, n_links, 16)
    Y = C @ S.T + noise + cn(rng, n_links, 1) * (seed % 2)
    fit = quietly(tr.estimate_one_way, Y[:, None, None], S, surface_shape=(side, side))
    excess = 10 * np.log10((abs(fit.cascade[:, 0, 0] - C) ** 2).sum(1) / fit.expected_errors[:, 0])
    return fit.converged, np.where(fit.converged, excess, np.nan)

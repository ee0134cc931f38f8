"""Imperfect oscillators and surface elements, for simulation."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import tensorly as tl

from .._checks import check_number
from ..backend import Array, RandomState, from_host, generator, ops, to_numpy
from ._band import baseband

# The fit of Abeywickrama, Zhang, Wu and Yuen (IEEE Trans. Commun., 2020) to a varactor element.
_AMPLITUDE_EXPONENT = 1.6
_AMPLITUDE_SHIFT = 0.43 * math.pi


@dataclass(frozen=True)
class Hardware:
    r"""Departures from the ideal link, for :func:`simulate`. By default there are none.

    Parameters
    ----------
    phase_drift_deg : float
        The phase that the oscillators' frequency offset adds in each block.
    phase_walk_deg : float
        The standard deviation of a further, random step in each block.
    element_error_deg : float
        That of an element's phase error, drawn anew for each block and direction. An error
        that stays the same is part of H, and needs no simulation.
    min_amplitude : float
        Below 1, an element's amplitude depends on its phase :math:`\theta`:
        :math:`\beta_{\min} + (1 - \beta_{\min}) ((\sin(\theta - 0.43 \pi) + 1) / 2)^{1.6}`,
        after Abeywickrama, Zhang, Wu and Yuen (2020).
    delay_jitter_ns : float
        The standard deviation of each block's timing offset. It needs wideband channels.
    gain_jitter_db : float
        That of each block's gain, as from a receiver's automatic gain control. On a one-way link
        it scales the noise too.

    Examples
    --------
    >>> hardware = tr.Hardware(phase_drift_deg=2, phase_walk_deg=10)
    >>> channels, protocol = tr.rayleigh_channels(random_state=0), tr.design_protocol()
    >>> capture = tr.simulate(channels, protocol, 20, random_state=0, hardware=hardware)
    >>> bool(tr.estimate(capture.received, protocol).has_block_phase)
    True
    """

    phase_drift_deg: float = 0.0
    phase_walk_deg: float = 0.0
    element_error_deg: float = 0.0
    min_amplitude: float = 1.0
    delay_jitter_ns: float = 0.0
    gain_jitter_db: float = 0.0

    def __post_init__(self) -> None:
        check_number("phase_drift_deg", self.phase_drift_deg)
        check_number("phase_walk_deg", self.phase_walk_deg, 0)
        check_number("element_error_deg", self.element_error_deg, 0)
        check_number("delay_jitter_ns", self.delay_jitter_ns, 0)
        check_number("gain_jitter_db", self.gain_jitter_db, 0)
        if check_number("min_amplitude", self.min_amplitude, 0) > 1:
            raise ValueError(f"min_amplitude must be at most 1, got {self.min_amplitude!r}.")

    @property
    def has_block_phase(self) -> bool:
        """Whether the blocks differ in phase."""
        return bool(self.phase_drift_deg or self.phase_walk_deg)


class Faults(NamedTuple):
    """What the hardware does in each problem."""

    turn: Array | None = None  # (B, F or 1, K) the factor by which each block is multiplied
    down: Array | None = None  # (B, K, N) those of the elements
    up: Array | None = None


def admit_hardware(hardware: Hardware | None) -> Hardware:
    if hardware is not None and not isinstance(hardware, Hardware):
        raise ValueError(f"hardware must be a Hardware, got {type(hardware).__name__}.")
    return hardware or Hardware()


def _delay_factor(delays: Any, frequencies: Array | None) -> Any:
    """Return the (B, F, K) factors of (B, K) timing offsets, in seconds."""
    if frequencies is None:
        raise ValueError(
            "delay_jitter_ns needs channels with frequencies: a delay shows in a band."
        )
    return np.exp(-2j * np.pi * baseband(to_numpy(frequencies))[:, None] * delays[:, None])


def draw_faults(
    hardware: Hardware,
    count: int,
    S: Array,
    random_state: RandomState,
    frequencies: Array | None = None,
) -> Faults:
    """Draw for ``count`` problems with patterns like ``S``; an ideal link draws nothing."""
    (K, N), faults, factors = S.shape, Faults(), []
    if replace(hardware, min_amplitude=1.0) == Hardware():
        return faults
    rng = generator(random_state, "hardware")
    if hardware.has_block_phase:
        steps = hardware.phase_drift_deg + hardware.phase_walk_deg * rng.standard_normal((count, K))
        steps[:, 0] = 0
        factors.append(np.exp(1j * np.radians(steps.cumsum(1)))[:, None])
    if hardware.element_error_deg:
        errors = np.radians(hardware.element_error_deg) * rng.standard_normal((count, 2, K, N))
        down, up = (from_host(np.exp(1j * errors[:, link]), S) for link in range(2))
        faults = faults._replace(down=down, up=up)
    if hardware.delay_jitter_ns:
        delays = 1e-9 * hardware.delay_jitter_ns * rng.standard_normal((count, K))
        factors.append(_delay_factor(delays, frequencies))
    if hardware.gain_jitter_db:
        gains_db = hardware.gain_jitter_db * rng.standard_normal((count, 1, K))
        factors.append(10 ** (gains_db / 20) + 0j)
    return faults._replace(turn=from_host(math.prod(factors), S)) if factors else faults


def response(hardware: Hardware, S: Array, errors: Array | None) -> Array:
    """Return what the elements really apply when they are set to ``S``."""
    S = S if errors is None else S * errors
    if hardware.min_amplitude == 1:
        return S
    swing = ((tl.sin(ops.angle(S) - _AMPLITUDE_SHIFT) + 1) / 2) ** _AMPLITUDE_EXPONENT
    return S * (hardware.min_amplitude + (1 - hardware.min_amplitude) * swing)

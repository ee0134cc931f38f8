"""The rates of a study: designed on an estimate, scored on the truth, and net of the training."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorly as tl

from .._checks import check_count, check_flag, check_keys, check_number
from ..backend import Array, RandomState, generator, ops, random_like
from ..beamforming import (
    Beams,
    Cascade,
    Options,
    achievable_rate,
    admit_beam_options,
    admit_weights,
    cascade_of,
    design_beams,
)
from ..closed_loop import Estimate, calibrate
from ..fdd import FddEstimate, factorized
from ..link import Channels, Link, Sounding, Variances, channels_from, links_of
from ..tenalg import choose, flatten, squared_norm, tree_map
from ._sources import admit_axis


@dataclass(frozen=True)
class Rates:
    """The settings under a study's ``rates``."""

    snr_db: float = 0.0
    surface: str = "separate"
    bits: int | None = None
    multiuser: bool = False
    weights: list[float] | None = None
    sounding: bool = True

    @property
    def options(self) -> Options:
        return admit_beam_options(self.surface, self.bits, self.multiuser)

    def weights_for(self, link: Link) -> Array:
        return admit_weights(self.weights, self.multiuser, link.G.shape[-2], link.G)


def admit_rates(rates: Mapping[str, Any] | bool) -> tuple[Rates | None, int | list[int] | None]:
    """Return the settings, and the coherence time or times, which no run depends on."""
    if rates is False:
        return None, None
    keys = [field.name for field in dataclasses.fields(Rates)]
    given = check_keys("rates", {} if rates is True else rates, [*keys, "coherence_slots"])
    coherence = given.pop("coherence_slots", None)
    settings = Rates(**given)
    admit_beam_options(settings.surface, settings.bits, settings.multiuser)
    check_flag("sounding", settings.sounding)
    snr_db = check_number("The snr_db of rates", settings.snr_db, -150)
    if coherence is not None:
        times = [
            check_count("coherence_slots", x) for x in admit_axis("coherence_slots", coherence)
        ]
        coherence = times if np.ndim(coherence) else times[0]
    return dataclasses.replace(settings, snr_db=snr_db), coherence


def training_slots(
    sizes: Mapping[str, Any], method: str | None, sounding: bool, direct: bool
) -> int:
    """Count the slots before data can flow, for a built-in method or else the closed loop.

    In FDD only the downlink's estimate has to reach the base station. The terminal sends that, or
    its filtered samples if those are fewer, since the base station can then make the same estimate.
    Feedback gets the most that the link could carry, ``min(M, L)`` complex numbers in each slot.
    """
    M, L, N, P = (sizes[key] for key in ("n_bs", "n_ut", "n_ris", "n_codes"))
    pilots: int = sizes["n_blocks"] * sizes["n_slots"]
    if method == "reciprocal":
        return pilots
    if method is not None and method.startswith("fdd"):
        is_factorised = "krf" in method or method in ("fdd_ml", "fdd_omp")
        numbers: int = ((M + L) * N if is_factorised else M * L * N) + (M * L if direct else 0)
        samples: int = sizes["n_blocks"] * L * min(M, sizes["n_slots"])
        return 2 * pilots + math.ceil(min(numbers, samples) / int(min(M, L)))
    return int(pilots * (1 + P) + L * sounding)


def _as_estimate(channels: Channels) -> Estimate:
    """Wrap what a user's estimator returns. Like any from the closed loop, its gains are open."""
    unknown = ops.zeros_like(ops.to_double(channels.G_d[..., 0].real)) + math.inf
    count = ops.zeros(channels.link_shape, unknown, "int64")
    level = ops.zeros(channels.link_shape, unknown) + math.inf
    pair = level, level
    return Estimate(channels, count == 0, count, count, count, level, pair, pair, unknown, "custom")


def _finite(channels: Channels) -> Channels:
    """Replace the runs that hold NaN or infinite values by no channel at all."""
    links, usable = links_of(channels), ops.ones(channels.batch_shape[:1], channels.H_d, "bool")
    for x in (x for link in links for x in link if x is not None):
        usable = (flatten(~ops.isfinite(x), x.ndim - 1).sum(-1) == 0) & usable
    down, up = choose(usable, links, tree_map(lambda x: ops.zeros(x.shape, x), links))
    return channels_from(down, up, channels.frequencies)


class RateScorer:
    """Scores the designs for one batch of true channels."""

    def __init__(
        self, settings: Rates, truth: Channels, seed: int, noise: Variances | None = None
    ) -> None:
        """``noise`` is for unit power. By default it follows from the settings' SNR."""
        self.settings, self.truth, self.seed = settings, truth, seed
        self.cascades = self._cascades(truth)
        # The power between two antennas, in the mean over random surfaces.
        down, up = (
            (squared_norm(x.elements, 4) + squared_norm(x.direct, 3))
            / math.prod(x.direct.shape[1:])
            for x in self.cascades
        )
        ratio = 10 ** (-settings.snr_db / 10)
        self.noise: Variances = ratio * down, ratio * up
        if noise is not None:
            self.noise = ops.full(down.shape, noise[0], down), ops.full(up.shape, noise[1], up)

    def _cascades(self, channels: Channels) -> tuple[Cascade, Cascade]:
        links = tree_map(lambda x: x.reshape(len(x), -1, *x.shape[-2:]), links_of(channels))
        return cascade_of(links[0]), cascade_of(links[1])

    def _design(self, cascades: tuple[Cascade, Cascade], phases_known: bool = True) -> Beams:
        weights, options = self.settings.weights_for(links_of(self.truth)[0]), self.settings.options
        return design_beams(
            cascades,
            (1 / self.noise[0], 1 / self.noise[1]),
            options,
            weights,
            self.seed,
            phases_known=phases_known,
            frequencies=self.truth.frequencies,
        )

    def _score(self, beams: Beams) -> Array:
        rates = achievable_rate(self.truth, beams, self.noise)
        return tl.stack([rates["downlink"], rates["uplink"]], axis=-1)

    def true_channels(self) -> Array:
        return self._score(self._design(self.cascades))

    def random_surface(self, random_state: RandomState) -> Array:
        """Random phases, with the best precoders for the true channels through them."""
        elements = self.cascades[0].elements
        B, N = elements.shape[:2]
        phases = ops.angle(random_like(generator(random_state, "surface"), (B, 1, N), elements))
        if bits := self.settings.bits:
            phases = ops.nearest(phases * 2**bits / math.tau) * math.tau / 2**bits
        s = tl.exp(1j * phases)
        down, up = (
            Cascade(ops.zeros_like(x.elements[:, :1]), x.through(s)[:, 0]) for x in self.cascades
        )
        beams = self._design((down, up))
        return self._score(dataclasses.replace(beams, ris_downlink=s[:, 0], ris_uplink=s[:, 0]))

    def fdd(self, result: FddEstimate) -> Array:
        B, N, F, M, L = self.cascades[0].elements.shape
        cascades = []
        for cascade, D in ((result.cascade_d, result.D_d), (result.cascade_u, result.D_u)):
            elements = tl.moveaxis(ops.to_double(cascade).reshape(B, F, M, L, N), -1, 1)
            cascades.append(
                Cascade(
                    elements,
                    ops.zeros_like(elements[:, 0])
                    if D is None
                    else ops.to_double(D).reshape(B, F, M, L),
                )
            )
        return self._score(self._design((cascades[0], cascades[1])))

    def closed_loop(
        self, result: Channels | Estimate | FddEstimate, sounding: Sounding | None
    ) -> Array:
        """Calibrate by the sounding, if the study has one, and design."""
        if isinstance(result, FddEstimate):
            result = result.channels or factorized(result, self.truth.H_d.shape[-2])
        result = result if isinstance(result, Estimate) else _as_estimate(_finite(result))
        result = dataclasses.replace(result, channels=_finite(result.channels))
        if sounding is not None:
            result = calibrate(result, sounding)
        return self._score(self._design(self._cascades(result.channels), result.calibrated))

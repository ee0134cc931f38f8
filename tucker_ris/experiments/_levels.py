"""The noise of a study's runs: from an SNR, or from a link budget and a transmit power."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

from .._checks import check_keys, check_number
from ..backend import ops
from ..link import (
    Channels,
    LinkBudget,
    Protocol,
    Variances,
    admit_channels,
    echo_power,
    pilot_power,
    uplink_pilots,
)
from ._sources import admit_axis

DEFAULT_SNR_DB = 20.0


def level_axis(configuration: Mapping[str, Any]) -> str:
    """Return the name of a study's fastest axis, which sets its noise."""
    return "power_dbm" if "budget" in configuration else "snr_db"


def admit_budget(budget: LinkBudget | Mapping[str, Any] | None) -> LinkBudget | None:
    if budget is None or isinstance(budget, LinkBudget):
        return budget
    return LinkBudget(**check_keys("budget", budget, asdict(LinkBudget())))


def admit_levels(
    snr_db: float | Sequence[float],
    uplink_offset_db: float,
    budget: LinkBudget | None,
    power_dbm: float | Sequence[float] | None,
) -> list[float]:
    """Return the SNRs, or with a budget the base station's powers."""
    snrs = admit_axis("snr_db", snr_db)
    if budget is None:
        if power_dbm is not None:
            raise ValueError("power_dbm needs a budget, which has the noise and the other power.")
        return [x if x == math.inf else check_number("snr_db", x, -150) for x in snrs]
    if snrs != [DEFAULT_SNR_DB] or uplink_offset_db:
        raise ValueError(
            "A budget sets the noise, so give power_dbm in place of snr_db and uplink_offset_db."
        )
    powers = admit_axis("power_dbm", budget.power_dbm[0] if power_dbm is None else power_dbm)
    return [check_number("power_dbm", x, -150) for x in powers]


def at_power(budget: LinkBudget, power_dbm: float) -> LinkBudget:
    """Give the base station this power. The terminal's stays as far below as it was."""
    down, up = budget.power_dbm
    return replace(budget, power_dbm=(power_dbm, power_dbm + up - down))


# A study keeps its protocol as it is, and divides each noise by the gain that would bring the
# signal to its power. The estimates are the same, and no run depends on the others of its batch.


def noise_for_unit_power(budget: LinkBudget) -> tuple[float, float]:
    down, up = (n / p for n, p in zip(budget.noise_variance, budget.power, strict=True))
    return down, up


def closed_loop_noise(budget: LinkBudget, protocol: Protocol, channels: Channels) -> Variances:
    """In each run the terminal amplifies what it heard, noise included, to its own power."""
    down, up = noise_for_unit_power(budget)
    down *= float(pilot_power(protocol.pilots))
    downlink = admit_channels(channels, protocol)[0]
    noise = ops.to_double(ops.zeros((len(downlink.H),), downlink.H.real)) + down
    echo = echo_power(protocol, downlink, noise).reshape(channels.link_shape[0], -1, protocol.n_ut)
    return down, up * echo.sum(-1).mean(-1)


def fdd_noise(budget: LinkBudget, protocol: Protocol) -> Variances:
    down, up = noise_for_unit_power(budget)
    pilots = protocol.pilots
    return down * pilot_power(pilots), up * pilot_power(uplink_pilots(protocol, pilots))

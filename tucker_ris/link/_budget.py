"""A link in physical units: transmit powers, a bandwidth and noise figures."""

from dataclasses import dataclass, replace

from scipy.constants import Boltzmann

from .._checks import check_number, check_pair
from ..backend import Array, ops
from ..tenalg import adjoint, map_chunks, squared_norm, tree_map
from ._channels import Link
from ._protocol import Protocol, signals_of

_REFERENCE_KELVIN = 290  # The temperature at which noise figures are defined.


@dataclass(frozen=True)
class LinkBudget:
    """The powers and the noise of a link, for :func:`simulate` and :func:`beamform`.

    With a budget, samples are in square roots of watts, and variances and powers in watts.

    Parameters
    ----------
    power_dbm : (downlink, uplink) pair of float
        What the base station and the terminal transmit, summed over their antennas.
    bandwidth : float
        In Hz. The noise at each antenna is :math:`k T B F`, with :math:`T` = 290 K.
    noise_figure_db : (downlink, uplink) pair of float
        :math:`F`, of the terminal's receiver and of the base station's.

    Examples
    --------
    >>> budget = tr.LinkBudget(power_dbm=(30, 20), bandwidth=1e6, noise_figure_db=(7, 5))
    >>> budget.power, np.round(10 * np.log10(budget.noise_variance) + 30)
    ((1.0, 0.1), array([-107., -109.]))
    """

    power_dbm: tuple[float, float] = (30.0, 23.0)
    bandwidth: float = 1e6
    noise_figure_db: tuple[float, float] = (7.0, 5.0)

    def __post_init__(self) -> None:
        check_number("bandwidth", self.bandwidth, 0, exclusive=True)
        for name, least in (("power_dbm", -300), ("noise_figure_db", 0)):
            pair = check_pair(name, getattr(self, name))
            object.__setattr__(self, name, tuple(check_number(name, x, least) for x in pair))

    @property
    def power(self) -> tuple[float, float]:
        """The transmit powers in watts, of the downlink and the uplink."""
        down, up = (10 ** ((x - 30) / 10) for x in self.power_dbm)
        return down, up

    @property
    def noise_variance(self) -> tuple[float, float]:
        """The noise in watts, at each antenna of the terminal and of the base station."""
        thermal = Boltzmann * _REFERENCE_KELVIN * self.bandwidth
        down, up = (thermal * 10 ** (x / 10) for x in self.noise_figure_db)
        return down, up


def pilot_power(X: Array) -> Array:
    """Return what these pilots transmit in the mean slot, in double precision."""
    return squared_norm(ops.to_double(X), 2) / X.shape[1]


def echo_power(protocol: Protocol, downlink: Link, noise_variance: Array) -> Array:
    """Return what each terminal antenna transmits in the mean slot, as (B, L).

    It repeats what it heard, noise included, times the code.
    """
    X, C, S, _ = (ops.to_double(ops.detach(x)) for x in signals_of(protocol))
    M, T = X.shape
    left, values, _ = ops.svd(X)
    mix = (left * values).T  # It gives the energy that X.T would, in at most M rows.

    def heard(link: Link) -> Array:
        H, G, D = tree_map(lambda x: ops.to_double(ops.detach(x)), link)
        b = ((mix @ H)[:, None] * G[:, :, None]) @ S.T
        return squared_norm(b if D is None else b + (mix @ D).swapaxes(1, 2)[..., None], 2)

    size = 48 * M * C.shape[1] * max(S.shape)
    signal = map_chunks(heard, downlink, size) / (T * len(S))
    return (signal + noise_variance[:, None]) * ops.diagonal(adjoint(C) @ C).real / len(C)


def at_full_power(protocol: Protocol, downlink: Link, budget: LinkBudget) -> Protocol:
    """Scale the pilots to the base station's power, and the code to the terminal's."""
    gain = (budget.power[0] / float(pilot_power(ops.detach(protocol.pilots)))) ** 0.5
    protocol = replace(protocol, pilots=gain * protocol.pilots)
    noise = ops.to_double(ops.zeros((len(downlink.H),), downlink.H.real)) + budget.noise_variance[0]
    unamplified = float(echo_power(protocol, downlink, noise).sum(-1).mean())
    return replace(protocol, code=(budget.power[1] / unamplified) ** 0.5 * protocol.code)

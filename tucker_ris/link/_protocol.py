"""What the base station, the surface and the terminal agree on."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar, cast
from weakref import WeakKeyDictionary

import tensorly as tl

from ..backend import (
    Array,
    ResultArray,
    check_array,
    check_arrays,
    check_finite,
    on_input_device,
    ops,
)

Value = TypeVar("Value")
PROTOCOL_LAYOUTS = {"pilots": "MT", "code": "PL", "ris_downlink": "KN", "ris_uplink": "KN"}


@dataclass(frozen=True, eq=False, repr=False)
class Protocol:
    """The known signals of the three-phase protocol.

    Neither pilots nor code need be orthogonal. :func:`check_identifiability` tells whether the
    protocol can identify the channels. Reuse one object for many estimates: work that depends
    on it alone is done once.

    Parameters
    ----------
    pilots : array, shape (M, T)
        :math:`X`: what the M base-station antennas send in T slots.
    code : array, shape (P, L)
        :math:`C`: the gain of each of the L terminal antennas in each of P repetitions.
    ris_downlink, ris_uplink : array, shape (K, N)
        :math:`S_d` and :math:`S_u`: the response of the N elements in each of K blocks.

    Examples
    --------
    >>> patterns = np.exp(2j * np.pi * np.random.default_rng(0).random((2, 12, 4)))
    >>> tr.Protocol(np.eye(3), np.eye(2), *patterns)
    Protocol(M=3, L=2, N=4, T=3, K=12, P=2)
    """

    pilots: ResultArray
    code: ResultArray
    ris_downlink: ResultArray
    ris_uplink: ResultArray

    @on_input_device
    def __post_init__(self) -> None:
        for name, x in check_arrays(self._arrays(), 0).items():
            if x.ndim != 2:
                layout = ", ".join(PROTOCOL_LAYOUTS[name])
                raise ValueError(f"{name} must have shape ({layout}), got {tuple(x.shape)}.")
            check_finite(name, ops.detach(x))
            object.__setattr__(self, name, x)
        if self.ris_downlink.shape != self.ris_uplink.shape:
            raise ValueError(
                "ris_downlink and ris_uplink must have one shape (K, N), got "
                f"{tuple(self.ris_downlink.shape)} and {tuple(self.ris_uplink.shape)}."
            )

    def _arrays(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in PROTOCOL_LAYOUTS}

    @property
    def n_bs(self) -> int:
        """M, the base station's antennas."""
        return int(self.pilots.shape[0])

    @property
    def n_ut(self) -> int:
        """L, the terminal's antennas."""
        return int(self.code.shape[1])

    @property
    def n_ris(self) -> int:
        """N, the surface's elements."""
        return int(self.ris_uplink.shape[1])

    @property
    def n_slots(self) -> int:
        """T, the slots of a block."""
        return int(self.pilots.shape[1])

    @property
    def n_blocks(self) -> int:
        """K, the blocks, each with its own patterns."""
        return int(self.ris_uplink.shape[0])

    @property
    def n_codes(self) -> int:
        """P, the coded repetitions of a block."""
        return int(self.code.shape[0])

    def __repr__(self) -> str:
        return f"Protocol({', '.join(f'{k}={n}' for k, n in sizes_of(self).items())})"


def sizes_of(protocol: Protocol) -> dict[str, int]:
    """Return the six sizes under the paper's letters, in the order M, L, N, T, K, P."""
    if not isinstance(protocol, Protocol):
        raise ValueError(f"protocol must be a Protocol, got {type(protocol).__name__}.")
    p = protocol
    return dict(
        zip("MLNTKP", (p.n_bs, p.n_ut, p.n_ris, p.n_slots, p.n_blocks, p.n_codes), strict=True)
    )


def signals_of(protocol: Protocol, like: Array | None = None) -> list[Array]:
    """Return X, C, S_d and S_u, checked against the backend and in the precision of ``like``."""
    sizes_of(protocol)
    return [check_array(f"protocol.{k}", x, like=like) for k, x in protocol._arrays().items()]


_CACHE: WeakKeyDictionary[Protocol, tuple[list[Array], dict[Hashable, Any]]] = WeakKeyDictionary()


def remember(protocol: Protocol, key: Hashable, build: Callable[[], Value]) -> Value:
    """Return ``build()``, computed once for as long as the protocol's arrays stay as they are."""
    signals = [ops.detach(x) for x in signals_of(protocol)]
    snapshot, values = _CACHE.get(protocol, ([], {}))
    if not snapshot or not all(
        bool((x == y).all()) for x, y in zip(signals, snapshot, strict=True)
    ):
        for name, x in zip(PROTOCOL_LAYOUTS, signals, strict=True):
            check_finite(name, x)
        values = {}
        _CACHE[protocol] = [tl.copy(x) for x in signals], values
    if key not in values:
        values[key] = build()
    return cast(Value, values[key])

"""Where a study's channels come from: a random model, or the user's arrays."""

import dataclasses
import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import tensorly as tl
from numpy.typing import NDArray

from .._checks import check_choice, check_keys
from ..backend import from_host, to_numpy
from ..link import (
    CHANNEL_LAYOUTS,
    DIRECT_LAYOUTS,
    Channels,
    Geometry,
    Protocol,
    arrays_of,
    geometric_channels,
    rayleigh_channels,
    rician_channels,
)

ChannelSpec: TypeAlias = str | Mapping[str, Any] | Channels

_MODELS: dict[str, Callable[..., Channels]] = {
    "rayleigh": rayleigh_channels,
    "rician": rician_channels,
    "geometric": geometric_channels,
}
_GEOMETRY = tuple(f.name for f in dataclasses.fields(Geometry))


def digest(arrays: Iterable[NDArray[Any]]) -> str:
    """Identify arrays by their shapes and values."""
    state = hashlib.sha256()
    for x in arrays:
        state.update(repr(x.shape).encode())
        state.update(np.ascontiguousarray(x, dtype="<c16").data)
    return state.hexdigest()


@dataclass(frozen=True)
class ModelSource:
    name: str
    options: dict[str, Any]

    @property
    def has_direct(self) -> bool:
        return self.options.get("direct_db") is not None

    def describe(self) -> dict[str, Any]:
        return {"model": self.name, **self.options}

    def for_runs(self, runs: range) -> "ModelSource":
        return self

    def draw(self, protocol: Protocol, seeds: Sequence[np.random.SeedSequence]) -> Channels:
        options = {k: v for k, v in self.options.items() if k not in _GEOMETRY}
        if layout := {k: v for k, v in self.options.items() if k in _GEOMETRY}:
            options["geometry"] = Geometry(**layout)
        sizes = protocol.n_bs, protocol.n_ut, protocol.n_ris
        draws = [arrays_of(_MODELS[self.name](*sizes, **options, random_state=s)) for s in seeds]
        return Channels(**{name: tl.stack([draw[name] for draw in draws]) for name in draws[0]})


@dataclass(frozen=True)
class ArraySource:
    matrices: dict[str, NDArray[Any]]  # On the host, with one batch axis.

    @property
    def has_direct(self) -> bool:
        return len(self.matrices) > len(CHANNEL_LAYOUTS)

    @property
    def count(self) -> int:
        return len(self.matrices["H_d"])

    @property
    def sizes(self) -> dict[str, int]:
        (_, M, N), L = self.matrices["H_d"].shape, self.matrices["G_d"].shape[1]
        return {"n_bs": M, "n_ut": L, "n_ris": N}

    def describe(self) -> dict[str, Any]:
        return {"realisations": self.count, "sha256": digest(self.matrices.values())}

    def for_runs(self, runs: range) -> "ArraySource":
        """Keep what these runs need; the realisations repeat if there are more runs."""
        return ArraySource({k: x[np.array(runs) % len(x)] for k, x in self.matrices.items()})

    def draw(self, protocol: Protocol, seeds: Sequence[np.random.SeedSequence]) -> Channels:
        return Channels(**{name: from_host(x) for name, x in self.matrices.items()})


Source: TypeAlias = ModelSource | ArraySource


def _from_arrays(channels: Channels) -> ArraySource:
    matrices = {}
    for name in (*CHANNEL_LAYOUTS, *DIRECT_LAYOUTS):
        if getattr(channels, name) is None:
            continue
        x = to_numpy(getattr(channels, name))
        matrices[name] = x = x.reshape(-1, *x.shape[-2:])
        usable = np.isfinite(x).all((1, 2)) & (x.any((1, 2)) | (name in DIRECT_LAYOUTS))
        if not usable.all():
            raise ValueError(
                f"Realisation {usable.argmin()} of channels.{name} is all zero or not finite."
            )
    return ArraySource(matrices)


def admit_source(channels: ChannelSpec) -> Source:
    if isinstance(channels, Channels):
        return _from_arrays(channels)
    if not isinstance(channels, str | Mapping):
        raise ValueError("channels must be a model's name, a dict of its settings, or a Channels.")
    spec = {"model": channels} if isinstance(channels, str) else dict(channels)
    name = check_choice("The channel model", spec.get("model", "rayleigh"), _MODELS)
    valid = [k for k in _MODELS[name].__kwdefaults__ or () if k not in ("random_state", "geometry")]
    valid += _GEOMETRY if name != "rayleigh" else ()
    options = check_keys(f"the {name} channels", spec, ["model", *valid])
    options.pop("model", None)
    return ModelSource(name, options)

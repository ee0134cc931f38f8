"""Where a study's channels come from: a random model, or the user's arrays."""

import dataclasses
import hashlib
import itertools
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
    delay_line_channels,
    geometric_channels,
    host_frequencies,
    rayleigh_channels,
    rician_channels,
)

ChannelSpec: TypeAlias = str | Mapping[str, Any] | Channels

_MODELS: dict[str, Callable[..., Channels]] = {
    "rayleigh": rayleigh_channels,
    "rician": rician_channels,
    "geometric": geometric_channels,
    "delay_line": delay_line_channels,
}
_GEOMETRY = tuple(f.name for f in dataclasses.fields(Geometry))
_PAIRS = ("carriers", "distances", "surface_shape")  # Options whose one value is a list of two.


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
    axes: dict[str, list[Any]] = dataclasses.field(default_factory=dict)  # Options that vary.

    @property
    def has_direct(self) -> bool:
        return self.options.get("direct_db") is not None or "direct_db" in self.axes

    @property
    def surface_shape(self) -> Any:
        return self.options.get("surface_shape")

    def settings(self) -> list[dict[str, Any]]:
        """Return every combination of the options that vary."""
        grid = itertools.product(*self.axes.values())
        return [dict(zip(self.axes, values, strict=True)) for values in grid]

    def at(self, setting: Mapping[str, Any]) -> "ModelSource":
        """Return the source of one of the :meth:`settings`."""
        return ModelSource(self.name, {**self.options, **setting})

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
        arrays = {name: tl.stack([draw[name] for draw in draws]) for name in draws[0]}
        return Channels(**arrays, frequencies=self.options.get("frequencies"))


@dataclass(frozen=True)
class ArraySource:
    matrices: dict[str, NDArray[Any]]  # On the host, with one axis of realisations.
    frequencies: NDArray[Any] | None = None

    @property
    def has_direct(self) -> bool:
        return len(self.matrices) > len(CHANNEL_LAYOUTS)

    @property
    def surface_shape(self) -> None:
        return None

    def settings(self) -> list[dict[str, Any]]:
        return [{}]

    def at(self, setting: Mapping[str, Any]) -> "ArraySource":
        return self

    @property
    def count(self) -> int:
        return len(self.matrices["H_d"])

    @property
    def sizes(self) -> dict[str, int]:
        (M, N), L = self.matrices["H_d"].shape[-2:], self.matrices["G_d"].shape[-2]
        return {"n_bs": M, "n_ut": L, "n_ris": N}

    def describe(self) -> dict[str, Any]:
        band = {} if self.frequencies is None else {"frequencies": self.frequencies.tolist()}
        return {"realisations": self.count, "sha256": digest(self.matrices.values()), **band}

    def for_runs(self, runs: range) -> "ArraySource":
        """Keep what these runs need; the realisations repeat if there are more runs."""
        return ArraySource(
            {k: x[np.array(runs) % len(x)] for k, x in self.matrices.items()}, self.frequencies
        )

    def draw(self, protocol: Protocol, seeds: Sequence[np.random.SeedSequence]) -> Channels:
        return Channels(
            **{name: from_host(x) for name, x in self.matrices.items()},
            frequencies=self.frequencies,
        )


Source: TypeAlias = ModelSource | ArraySource


def n_subcarriers(source: Source) -> int:
    band = (
        source.options.get("frequencies") if isinstance(source, ModelSource) else source.frequencies
    )
    return 1 if band is None else len(band)


def _from_arrays(channels: Channels) -> ArraySource:
    matrices = {}
    for name in (*CHANNEL_LAYOUTS, *DIRECT_LAYOUTS):
        if getattr(channels, name) is None:
            continue
        x = to_numpy(getattr(channels, name))
        matrices[name] = x = x.reshape(-1, *x.shape[len(channels.link_shape) :])
        rows = x.reshape(len(x), -1)
        usable = np.isfinite(rows).all(1) & (rows.any(1) | (name in DIRECT_LAYOUTS))
        if not usable.all():
            raise ValueError(
                f"Realisation {usable.argmin()} of channels.{name} is all zero or not finite."
            )
    return ArraySource(
        matrices, None if channels.frequencies is None else to_numpy(channels.frequencies)
    )


def admit_axis(name: str, value: Any) -> list[Any]:
    """Return the values along one axis of a study's grid."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    values = list(value) if isinstance(value, list | tuple | range) else [value]
    if not values or any(x in values[:i] for i, x in enumerate(values)):
        raise ValueError(f"{name} must list at least one value and none twice, got {value!r}.")
    return values


def _is_axis(model: str, option: str, value: Any) -> bool:
    """A list is an axis, unless it is one value of an option that takes a list."""
    if option == "frequencies" or not isinstance(value, list | tuple | range | np.ndarray):
        return False
    may_be_pair = option in _PAIRS or (model, option) == ("delay_line", "delay_spread")
    return not (may_be_pair and len(value) == 2 and all(np.ndim(x) == 0 for x in value))


def admit_source(channels: ChannelSpec) -> Source:
    if isinstance(channels, Channels):
        return _from_arrays(channels)
    if not isinstance(channels, str | Mapping):
        raise ValueError("channels must be a model's name, a dict of its settings, or a Channels.")
    spec = {"model": channels} if isinstance(channels, str) else dict(channels)
    name = check_choice("The channel model", spec.get("model", "rayleigh"), _MODELS)
    valid = [k for k in _MODELS[name].__kwdefaults__ or () if k not in ("random_state", "geometry")]
    valid += _GEOMETRY if name in ("rician", "geometric") else ()
    if name == "delay_line":
        valid.append("frequencies")
        spec["frequencies"] = host_frequencies(spec.get("frequencies")).tolist()
    options = check_keys(f"the {name} channels", spec, ["model", *valid])
    options.pop("model", None)
    axes = {key: admit_axis(key, x) for key, x in options.items() if _is_axis(name, key, x)}
    if None in axes.get("direct_db", ()):
        raise ValueError("direct_db cannot be None at only some points. Use a very low value.")
    return ModelSource(name, {key: x for key, x in options.items() if key not in axes}, axes)

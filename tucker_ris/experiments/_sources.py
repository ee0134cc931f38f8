"""Where a study's channels come from: a random model, or the user's arrays."""

import dataclasses
import hashlib
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np
from numpy.typing import NDArray

from .._checks import check_choice, check_keys
from ..backend import from_host, to_numpy
from ..link import (
    CHANNEL_LAYOUTS,
    DIRECT_LAYOUTS,
    Channels,
    Geometry,
    MovingChannels,
    Protocol,
    delay_line_channels,
    geometric_channels,
    host_frequencies,
    rayleigh_channels,
    rician_channels,
    stack_channels,
)

ChannelSpec: TypeAlias = str | Mapping[str, Any] | Channels | MovingChannels

_MODELS: dict[str, Callable[..., Channels | MovingChannels]] = {
    "rayleigh": rayleigh_channels,
    "rician": rician_channels,
    "geometric": geometric_channels,
    "delay_line": delay_line_channels,
}
_GEOMETRY = tuple(f.name for f in dataclasses.fields(Geometry))
# Options whose one value is a list of two.
_PAIRS = ("carriers", "distances", "surface_shape", "doppler")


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
    def moves(self) -> bool:
        return any(self.options.get(x) is not None or x in self.axes for x in ("speed", "doppler"))

    @property
    def last_time(self) -> float:
        """When a training ends. At time zero, a model's channels are those of a still study."""
        return 0.0

    @property
    def surface_shape(self) -> Any:
        return self.options.get("surface_shape")

    def settings(self) -> list[dict[str, Any]]:
        """Return every combination of the options that vary."""
        return grid_of(self.axes)

    def at(self, setting: Mapping[str, Any]) -> "ModelSource":
        """Return the source of one of the :meth:`settings`."""
        return ModelSource(self.name, {**self.options, **setting})

    def describe(self) -> dict[str, Any]:
        return {"model": self.name, **self.options}

    def for_runs(self, runs: range) -> "ModelSource":
        return self

    def draw(
        self, protocol: Protocol, seeds: Sequence[np.random.SeedSequence]
    ) -> Channels | MovingChannels:
        options = {k: v for k, v in self.options.items() if k not in _GEOMETRY}
        if layout := {k: v for k, v in self.options.items() if k in _GEOMETRY}:
            options["geometry"] = Geometry(**layout)
        sizes = protocol.n_bs, protocol.n_ut, protocol.n_ris
        draws = [_MODELS[self.name](*sizes, **options, random_state=s) for s in seeds]
        return cast(Channels | MovingChannels, stack_channels(draws))


@dataclass(frozen=True)
class ArraySource:
    matrices: dict[str, NDArray[Any]]  # On the host, with one axis of realisations.
    frequencies: NDArray[Any] | None = None
    sample_times: NDArray[Any] | None = None  # Of walks, whose G and D have an axis for these.

    @property
    def moves(self) -> bool:
        return self.sample_times is not None

    @property
    def last_time(self) -> float:
        return 0.0 if self.sample_times is None else float(self.sample_times[-1])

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
        walk = {} if self.sample_times is None else {"sample_times": self.sample_times.tolist()}
        return {
            "realisations": self.count,
            "sha256": digest(self.matrices.values()),
            **band,
            **walk,
        }

    def for_runs(self, runs: range) -> "ArraySource":
        """Keep what these runs need; the realisations repeat if there are more runs."""
        matrices = {k: x[np.array(runs) % len(x)] for k, x in self.matrices.items()}
        return dataclasses.replace(self, matrices=matrices)

    def draw(
        self, protocol: Protocol, seeds: Sequence[np.random.SeedSequence]
    ) -> Channels | MovingChannels:
        arrays = {name: from_host(x) for name, x in self.matrices.items()}
        if self.sample_times is None:
            return Channels(**arrays, frequencies=self.frequencies)
        times = self.sample_times.tolist()
        return MovingChannels.from_samples(**arrays, frequencies=self.frequencies, times=times)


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


def _from_walks(walks: MovingChannels) -> ArraySource:
    if walks.sample_times is None:
        raise ValueError(
            "A study draws a model's moving channels itself, so describe them, as in "
            'channels={"model": "geometric", "speed": 1.5}.'
        )
    source, n_samples = _from_arrays(walks.start), len(walks.sample_times)
    matrices = dict(source.matrices)
    for name, course in zip(("G_d", "G_u", "D_d", "D_u"), walks.courses, strict=True):
        if course is not None:
            shape = matrices[name].shape
            matrices[name] = to_numpy(course.terms).reshape(*shape[:-2], n_samples, *shape[-2:])
    return ArraySource(matrices, source.frequencies, to_numpy(walks.sample_times))


def admit_axis(name: str, value: Any) -> list[Any]:
    """Return the values along one axis of a study's grid."""
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    values = list(value) if isinstance(value, list | tuple | range) else [value]
    if not values or any(x in values[:i] for i, x in enumerate(values)):
        raise ValueError(f"{name} must list at least one value and none twice, got {value!r}.")
    return values


def grid_of(settings: Mapping[str, Any]) -> list[dict[str, Any]]:
    """Return every combination of the settings, each of which is a value or a list of them."""
    axes = [[_plain(x) for x in admit_axis(key, value)] for key, value in settings.items()]
    return [dict(zip(settings, values, strict=True)) for values in itertools.product(*axes)]


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _is_axis(model: str, option: str, value: Any) -> bool:
    """A list is an axis, unless it is one value of an option that takes a list."""
    if option == "frequencies" or not isinstance(value, list | tuple | range | np.ndarray):
        return False
    may_be_pair = option in _PAIRS or (model, option) == ("delay_line", "delay_spread")
    return not (may_be_pair and len(value) == 2 and all(np.ndim(x) == 0 for x in value))


def admit_source(channels: ChannelSpec) -> Source:
    if isinstance(channels, MovingChannels):
        return _from_walks(channels)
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
    if any(None in axes.get(key, ()) for key in ("speed", "doppler")):
        raise ValueError("speed and doppler cannot be None at only some points. Use zero.")
    return ModelSource(name, {key: x for key, x in options.items() if key not in axes}, axes)

"""The estimators of a study: naming, checking and describing them."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from .._checks import check_choice, check_count, check_flag, check_keys, check_pair
from ..closed_loop import (
    METHODS,
    SHORT_TRAINING,
    admit_options,
    admit_request,
    admit_short,
    choose_route,
    short_halves,
)
from ..fdd import fdd_filters
from ..link import Protocol, squarest
from ..one_way import admit_surface_shape
from ._fingerprint import fingerprint
from ._scores import BOUND, ESTIMATOR, ONE_WAY_BOUND, with_protocol
from ._sources import Source, grid_of, n_subcarriers

Function: TypeAlias = Callable[..., Any]
Entry: TypeAlias = str | Function | Mapping[str, Any]
Estimators: TypeAlias = str | Function | Sequence[str | Function] | Mapping[str, Entry]

FDD_METHODS = (
    "fdd_ls",
    "fdd_ls_krf",
    "fdd_ls_awgn",
    "fdd_ls_krf_awgn",
    "reciprocal",
    "fdd_ml",
    "fdd_omp",
)
_CHANNEL_SIZES = ("n_bs", "n_ut", "n_ris")
TRAINING_KEYS = ("n_slots", "n_blocks", "n_codes", "patterns", "bits", "direct")
_TAKE_A_SHAPE = ("ml", "fdd_ml", "fdd_omp")
_OPTIONS = ("method", "known_noise", "init", "n_iter_max", "n_restarts", "tol", "stopping")
_LINK_OPTIONS = ("direct", "block_phase", "motion", "known_H", "band", "surface_shape")


@dataclass(frozen=True)
class Estimator:
    """A built-in method with its options, or a user's function."""

    method: str | Function
    known_noise: bool = False
    options: dict[str, Any] = field(default_factory=dict)
    known_H: bool = False
    one_way: bool = False  # Whether a user's function estimates each direction from its own pilots.
    band: bool = True  # Whether a built-in method is told the frequencies, if there are any.
    surface_shape: tuple[int, int] | bool = False  # True is that of the study's channels.
    label: str = ""
    protocol: dict[str, Any] = field(default_factory=dict)  # The study's keys that it overrides.

    def shape_for(self, n_ris: int, source: Source) -> tuple[int, int] | None:
        """Return the rows and columns that this estimator is told, if it is told any."""
        if self.surface_shape is False:
            return None
        own = source.surface_shape or squarest(n_ris)
        return admit_surface_shape(own if self.surface_shape is True else self.surface_shape, n_ris)

    @property
    def is_fdd(self) -> bool:
        return self.method in FDD_METHODS or self.one_way

    def describe(self) -> dict[str, Any]:
        """Name only what is used, so that a study from before an option still resumes."""
        shape: dict[str, Any] = {"surface_shape": self.surface_shape} if self.surface_shape else {}
        shape |= {"protocol": self.protocol} if self.protocol else {}
        if callable(self.method):
            given = {"known_noise": True} if self.known_noise else {}
            given |= {"one_way": True} if self.one_way else {}
            return {"label": self.label, "callable": fingerprint(self.method), **given, **shape}
        given = {"known_H": True} if self.known_H else {}
        given |= {} if self.band else {"band": False}
        own = {"label": self.label, "method": self.method, "known_noise": self.known_noise}
        return own | self.options | given | shape

    def check(self, protocol: Protocol, source: Source) -> None:
        """Refuse a protocol that this estimator cannot serve."""
        shape = self.shape_for(protocol.n_ris, source)
        if callable(self.method) or self.method in ("fdd_ml", "fdd_omp"):
            return
        if self.is_fdd:
            fdd_filters(protocol, protocol.pilots, source.has_direct)
            return
        _, required, _ = admit_options(self.method, **self.options)
        is_short = shape is not None and short_halves(protocol) is not None
        route = choose_route(
            self.method,
            required,
            self.options.get("init", "auto"),
            is_short=is_short,
            motion=self.options.get("motion") is True,
            # A study tells the frequencies only to an estimator that can use them.
            is_band=is_short and self.band and n_subcarriers(source) > 1,
            has_known_H=self.known_H,
        )
        if route is SHORT_TRAINING:
            admit_short(protocol, protocol.pilots)
        else:
            admit_request(protocol, self.method, protocol.pilots, required, self.known_H)


def bound_of(description: Mapping[str, Any]) -> str | None:
    """Return the column of the bound that holds for a described estimator, if any does.

    The bounds are for unbiased estimators of unknown channels. One that knows H or the surface's
    shape can beat them, and ``"reciprocal"`` does not estimate the downlink at all.
    """
    method = description.get("method")
    if description.get("known_H") or description.get("surface_shape") or method == "reciprocal":
        return None
    return ONE_WAY_BOUND if method in FDD_METHODS or description.get("one_way") else BOUND


def is_checked(description: Mapping[str, Any]) -> bool:
    """Whether a described estimator is known to judge its own fits."""
    return description.get("method") in (*METHODS, "fdd_ml")


def _parameters(function: Function) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}


def _requires(function: Function, name: str) -> bool:
    parameter = _parameters(function).get(name)
    return parameter is not None and parameter.default is parameter.empty


def _admit_shape(shape: Any) -> tuple[int, int] | bool:
    if isinstance(shape, bool):
        return shape
    rows, columns = (check_count("surface_shape", x) for x in check_pair("surface_shape", shape))
    return rows, columns


def wanted_arguments(function: Function, **offered: Any) -> dict[str, Any]:
    """Give a user's function a copy of each array that exists, if it has such an argument."""
    return {k: 1 * x for k, x in offered.items() if x is not None and k in _parameters(function)}


def _admit_function(label: str, function: Function, options: Mapping[str, Any]) -> Estimator:
    check_keys(
        f"the estimator {label!r}", options, ("method", "known_noise", "one_way", "surface_shape")
    )
    known_noise = options.get("known_noise", _requires(function, "noise_variance"))
    one_way = check_flag(
        "one_way", options.get("one_way", list(_parameters(function))[1:2] == ["patterns"])
    )
    shape = _admit_shape(options.get("surface_shape", _requires(function, "surface_shape")))
    known_noise = check_flag("known_noise", known_noise)
    return Estimator(function, known_noise, one_way=one_way, surface_shape=shape)


def _admit(label: str, entry: Entry) -> Estimator:
    if callable(entry):
        return _admit_function(label, entry, {})
    if isinstance(entry, Mapping) and callable(entry.get("method")):
        return _admit_function(label, entry["method"], entry)
    if not isinstance(entry, Mapping):
        entry = {"method": check_choice("An estimator", entry, (*METHODS, *FDD_METHODS))}
    options = check_keys(f"the estimator {label!r}", entry, _OPTIONS + _LINK_OPTIONS)
    method = options.pop("method", label)
    check_choice(f"The method of the estimator {label!r}", method, (*METHODS, *FDD_METHODS))
    shape = _admit_shape(options.pop("surface_shape", method == "fdd_omp"))
    if shape and method not in _TAKE_A_SHAPE:
        raise ValueError(f"The estimator {label!r} cannot use surface_shape; {_TAKE_A_SHAPE} can.")
    if not shape and method == "fdd_omp":
        raise ValueError(f"The estimator {label!r} needs a surface_shape.")
    if method in FDD_METHODS:
        if options:
            raise ValueError(f"The estimator {label!r} takes no options, got {', '.join(options)}.")
        return Estimator(method, surface_shape=shape)
    known_noise = check_flag("known_noise", options.pop("known_noise", False))
    check_choice("init", options.get("init", "auto"), ("auto", "random"))
    known_H = check_flag("known_H", options.pop("known_H", False))
    band = check_flag("band", options.pop("band", True))
    _, required, _ = admit_options(method, **options)
    choose_route(method, required, has_known_H=known_H)
    return Estimator(method, known_noise, options, known_H, band=band, surface_shape=shape)


def _variants(label: str, entry: Entry) -> list[Estimator]:
    """Return the estimator once for each protocol of its own grid."""
    if not isinstance(entry, Mapping) or "protocol" not in entry:
        return [replace(_admit(label, entry), label=label)]
    estimator = _admit(label, {key: x for key, x in entry.items() if key != "protocol"})
    if not isinstance(own := entry["protocol"], Mapping):
        raise ValueError(f"The protocol of the estimator {label!r} must be a dict of settings.")
    if shared := [key for key in own if key in _CHANNEL_SIZES]:
        raise ValueError(
            f"The estimator {label!r} cannot set {shared[0]}, since all share the same channels. "
            "Put it in the study's protocol."
        )
    settings = check_keys(f"the protocol of the estimator {label!r}", own, TRAINING_KEYS)
    return [replace(estimator, label=label, protocol=each) for each in grid_of(settings)]


def admit_estimators(estimators: Estimators) -> dict[str, Estimator]:
    """Return the estimators under the names of their columns."""
    if isinstance(estimators, Mapping):
        entries = [(str(label), entry) for label, entry in estimators.items()]
    else:
        listed: Any = estimators if isinstance(estimators, list | tuple) else [estimators]
        entries = [
            (e if isinstance(e, str) else getattr(e, "__name__", "custom"), e) for e in listed
        ]
    labels = [label for label, _ in entries]
    if not labels or len(set(labels)) < len(labels):
        raise ValueError(
            f"estimators must be one or more with distinct labels, got {labels}. A table or "
            "dict gives each a label."
        )
    variants = [each for label, entry in entries for each in _variants(label, entry)]
    return {with_protocol(ESTIMATOR + x.label, x.protocol): x for x in variants}

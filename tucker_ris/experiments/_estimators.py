"""The estimators of a study: naming, checking and describing them."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

from .._checks import check_choice, check_flag, check_keys
from ..estimation import (
    METHODS,
    admit_options,
    admit_request,
    fdd_filters,
    refuse_for_tals,
)
from ..link import Protocol
from ._fingerprint import fingerprint

Function: TypeAlias = Callable[..., Any]
Entry: TypeAlias = str | Function | Mapping[str, Any]
Estimators: TypeAlias = str | Function | Sequence[str | Function] | Mapping[str, Entry]

FDD_METHODS = ("fdd_ls", "fdd_ls_krf", "fdd_ls_awgn", "fdd_ls_krf_awgn", "reciprocal", "fdd_ml")
_OPTIONS = ("method", "known_noise", "init", "n_iter_max", "n_restarts", "tol", "stopping")
_LINK_OPTIONS = ("direct", "block_phase", "known_H", "band")


@dataclass(frozen=True)
class Estimator:
    """A built-in method with its options, or a user's function."""

    method: str | Function
    known_noise: bool = False
    options: dict[str, Any] = field(default_factory=dict)
    known_H: bool = False
    one_way: bool = False  # Whether a user's function estimates each direction from its own pilots.
    band: bool = True  # Whether a built-in method is told the frequencies, if there are any.

    @property
    def is_fdd(self) -> bool:
        return self.method in FDD_METHODS or self.one_way

    def describe(self) -> dict[str, Any]:
        if callable(self.method):
            given = {"known_noise": True} if self.known_noise else {}
            given |= {"one_way": True} if self.one_way else {}
            return {"callable": fingerprint(self.method), **given}
        given = {"known_H": True} if self.known_H else {}
        given |= {} if self.band else {"band": False}
        return {"method": self.method, "known_noise": self.known_noise, **self.options, **given}

    def check(self, protocol: Protocol, has_direct: bool) -> None:
        """Refuse a protocol that this estimator cannot serve."""
        if self.one_way or self.method == "fdd_ml":
            return
        if self.is_fdd:
            fdd_filters(protocol, protocol.pilots, has_direct)
        elif isinstance(self.method, str):
            _, required, _ = admit_options(self.method, **self.options)
            admit_request(protocol, self.method, protocol.pilots, required, self.known_H)


def is_checked(description: Mapping[str, Any]) -> bool:
    """Whether a described estimator is known to judge its own fits."""
    return description.get("method") in (*METHODS, "fdd_ml")


def _parameters(function: Function) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}


def _needs_noise(function: Function) -> bool:
    parameter = _parameters(function).get("noise_variance")
    return parameter is not None and parameter.default is parameter.empty


def band_argument(function: Function, frequencies: Any) -> dict[str, Any]:
    """Give a user's function the frequencies, if there are any and it has such an argument."""
    wanted = frequencies is not None and "frequencies" in _parameters(function)
    return {"frequencies": 1 * frequencies} if wanted else {}


def _admit_function(label: str, function: Function, options: Mapping[str, Any]) -> Estimator:
    check_keys(f"the estimator {label!r}", options, ("method", "known_noise", "one_way"))
    known_noise = options.get("known_noise", _needs_noise(function))
    one_way = check_flag(
        "one_way", options.get("one_way", list(_parameters(function))[1:2] == ["patterns"])
    )
    return Estimator(function, check_flag("known_noise", known_noise), one_way=one_way)


def _admit(label: str, entry: Entry) -> Estimator:
    if callable(entry):
        return _admit_function(label, entry, {})
    if isinstance(entry, Mapping) and callable(entry.get("method")):
        return _admit_function(label, entry["method"], entry)
    if not isinstance(entry, Mapping):
        return Estimator(check_choice("An estimator", entry, (*METHODS, *FDD_METHODS)))
    options = check_keys(f"the estimator {label!r}", entry, _OPTIONS + _LINK_OPTIONS)
    method = options.pop("method", label)
    check_choice(f"The method of the estimator {label!r}", method, (*METHODS, *FDD_METHODS))
    if method in FDD_METHODS:
        if options:
            raise ValueError(f"The estimator {label!r} takes no options, got {', '.join(options)}.")
        return Estimator(method)
    known_noise = check_flag("known_noise", options.pop("known_noise", False))
    check_choice("init", options.get("init", "auto"), ("auto", "random"))
    known_H = check_flag("known_H", options.pop("known_H", False))
    band = check_flag("band", options.pop("band", True))
    admit_options(method, **options)
    refuse_for_tals(method, known_H=known_H)
    return Estimator(method, known_noise, options, known_H, band=band)


def admit_estimators(estimators: Estimators) -> dict[str, Estimator]:
    """Return the estimators under their labels."""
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
    return {label: _admit(label, entry) for label, entry in entries}

"""Checks of plain Python arguments, and warnings to the caller, shared by every layer."""

import difflib
import importlib
import inspect
import math
import numbers
import re
import traceback
import warnings
from collections.abc import Iterable, Mapping, Sequence
from itertools import takewhile
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

_PACKAGE = Path(__file__).parent


class IdentifiabilityError(ValueError):
    """The protocol cannot identify the channels."""


def suggestion(word: object, valid: Iterable[str]) -> str:
    """Name the valid word nearest to a wrong one, and list them all."""
    options = list(valid)
    lowered = {option.lower(): option for option in options}
    nearest = difflib.get_close_matches(str(word).lower(), lowered, n=1, cutoff=0.4)
    hint = f"Did you mean {lowered[nearest[0]]!r}? " if nearest else ""
    return f"{hint}Valid: {', '.join(options)}."


def check_choice(name: str, value: object, valid: Iterable[str]) -> str:
    """Return ``value`` if it is one of the valid words."""
    options = list(valid)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} cannot be {value!r}. {suggestion(value, options)}")
    return value


def check_keys(where: str, table: object, valid: Iterable[str]) -> dict[str, Any]:
    """Return a copy of a mapping that has no unknown key."""
    options = list(valid)
    if not isinstance(table, Mapping):
        raise ValueError(f"{where} must be a table with keys among {', '.join(options)}.")
    for key in table:
        if key not in options:
            raise ValueError(f"Unknown key {key!r} in {where}. {suggestion(key, options)}")
    return dict(table)


def check_count(name: str, value: object, minimum: int = 1) -> int:
    """Return ``value`` as an ``int`` if it is a whole number of at least ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}.")
    return int(value)


def check_number(
    name: str, value: object, minimum: float = -math.inf, *, exclusive: bool = False
) -> float:
    """Return ``value`` as a ``float`` if it is finite and not below ``minimum``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}.")
    if float(value) < minimum or (exclusive and float(value) == minimum):
        relation = "above" if exclusive else "at least"
        raise ValueError(f"{name} must be {relation} {minimum:g}, got {value!r}.")
    return float(value)


def check_pair(name: str, value: Any) -> tuple[Any, Any]:
    if not isinstance(value, Sequence) or isinstance(value, str) or len(value) != 2:
        raise ValueError(f"{name} must be a pair of numbers, got {value!r}.")
    return value[0], value[1]


def check_size(name: str, value: object) -> int:
    """Return a number of bytes, given as a number or as text such as ``"500M"`` or ``"8 GiB"``."""
    if isinstance(value, str):
        match = re.fullmatch(r"(\d+\.?\d*(?:e\d+)?)\s*([kmgt]?)(?:i?b)?", value.strip().lower())
        if not match:
            raise ValueError(f"{name} must be a size such as 500M or 8G, got {value!r}.")
        value = float(match[1]) * 1024.0 ** " kmgt".index(match[2] or " ")
    return int(check_number(name, value, 1))


def check_flag(name: str, value: object) -> bool:
    """Return ``value`` if it is a boolean."""
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be true or false, got {value!r}.")
    return value


def check_option(name: str, value: object) -> bool | None:
    """Return a term's option as True or False, or as ``None`` if the data are to decide."""
    if isinstance(value, str) and value == "auto":
        return None
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be 'auto', True or False, got {value!r}.")
    return bool(value)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or name the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}. Install the extra "
            f'tucker-ris[{extra}]; in a checkout: pip install ".[{extra}]"'
        ) from error


def warn_caller(message: str) -> None:
    """Give a ``UserWarning`` at the nearest line outside this package, however deep the call is."""
    frames = (frame for frame, _ in traceback.walk_stack(inspect.currentframe()))
    inside = takewhile(lambda x: Path(x.f_code.co_filename).is_relative_to(_PACKAGE), frames)
    warnings.warn(message, stacklevel=1 + len(list(inside)))

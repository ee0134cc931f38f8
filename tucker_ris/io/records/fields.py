"""Storing a result from its fields, so that a new field needs no code here.

Each array becomes a variable with the field's name. One more variable, a text in JSON, describes
every field: it holds the shapes and types that a MAT-file loses, and the values that are not
arrays. A description has one of these forms:

- ``{"value": ...}``: ``None``, a flag, a number, a text, or a tuple of those;
- ``{"shape": ..., "type": ...}``: an array; with ``"stacked"``, a tuple of arrays of one shape;
- ``{"fields": ...}``: a record or a dict, with a description of each part.
"""

import dataclasses
import json
import typing
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from ...backend import ALWAYS_DOUBLE, from_host, to_numpy
from ..containers.container import Container
from .common import in_double, shaped

Record = TypeVar("Record")
Description = dict[str, Any]

DESCRIPTION = "tucker_ris_fields"
# The variables of a record inside a record begin with its field's name, except for these.
_PREFIXES = {"channels": "", "prediction": "predicted_"}
_DERIVED = ("converged", "reason", "ambiguities")  # Properties, for those who read it in MATLAB.


def field_types(kind: Any) -> dict[str, Any]:
    """Return the fields of a dataclass or a named tuple. Any other type has none."""
    if dataclasses.is_dataclass(kind):
        return {field.name: field.type for field in dataclasses.fields(kind) if field.init}
    return dict(kind.__annotations__) if hasattr(kind, "_fields") else {}


def _is_plain(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(_is_plain(x) or isinstance(x, np.integer) for x in value)
    return value is None or isinstance(value, str) or type(value) in (bool, int, float)


def _describe(value: Any, name: str, prefix: str, arrays: dict[str, Any]) -> Description:
    """Describe a field's value, and add its arrays to ``arrays``."""
    parts = value if isinstance(value, Mapping) else None
    if names := field_types(type(value)):
        parts = {key: getattr(value, key) for key in names}
    if parts is not None:
        inner = prefix + _PREFIXES.get(name, name and f"{name}_")
        return {"fields": {key: _describe(x, key, inner, arrays) for key, x in parts.items()}}
    if _is_plain(value):
        return {"value": value}
    stacked = isinstance(value, tuple)
    host = np.stack([to_numpy(x) for x in value]) if stacked else to_numpy(value)
    arrays[prefix + name] = host
    return {"shape": host.shape, "type": host.dtype.name} | ({"stacked": True} if stacked else {})


def record_arrays(record: Any) -> dict[str, Any]:
    """Return the variables that a file holds of a record."""
    arrays: dict[str, Any] = {}
    fields = _describe(record, "", "", arrays)["fields"]
    for name in (*fields, *_DERIVED):
        if name in arrays or "fields" in fields.get(name, ()):
            continue
        value = getattr(record, name, None)
        if name == "reason" and value is not None:
            arrays[name] = np.asarray(value, dtype=str).ravel()
        elif name == "notes" and value:
            arrays[name] = "\n".join(value)
        elif name != "frequencies" and value is not None and (host := to_numpy(value)).size:
            arrays[name] = host  # But frequencies that are "unknown" must not pass for numbers.
    description = {"record": type(record).__name__, "fields": fields}
    return arrays | {DESCRIPTION: json.dumps(description, default=int, separators=(",", ":"))}


def _as_tuples(value: Any) -> Any:
    return tuple(map(_as_tuples, value)) if isinstance(value, list) else value


def _array(file: Container, variable: str, description: Description, keep_double: bool) -> Any:
    host = shaped(file, file.read({variable: variable}), variable, *description["shape"])
    host = host.astype(np.dtype(description["type"]), copy=False)
    stays = keep_double and host.dtype.name in ("float64", "complex128")
    convert = in_double if stays else from_host
    return tuple(map(convert, host)) if "stacked" in description else convert(host)


def _restore(
    file: Container, description: Description, annotation: Any, prefix: str, in_tuple: bool = False
) -> Any:
    """Make the record or dict that ``description`` lists the fields of."""
    kind = next((x for x in (annotation, *typing.get_args(annotation)) if field_types(x)), dict)
    types, values = field_types(kind), {}
    in_tuple = in_tuple or issubclass(kind, tuple)
    for name, entry in description["fields"].items():
        if kind is not dict and name not in types:
            continue
        if "value" in entry:
            values[name] = _as_tuples(entry["value"])
        elif "fields" in entry:
            inner = prefix + _PREFIXES.get(name, f"{name}_")
            values[name] = _restore(file, entry, types.get(name), inner, in_tuple)
        elif prefix + name not in file.variables:
            raise file.error(f"it lacks {prefix + name}.")
        else:  # As to_backend does, keep in double what single precision cannot hold.
            keep_double = in_tuple or "stacked" in entry or name in ALWAYS_DOUBLE
            values[name] = _array(file, prefix + name, entry, keep_double)
    return kind(**values)


def _description(file: Container) -> Description | None:
    if not file.is_ours or DESCRIPTION not in file.variables:
        return None
    text = "".join(file.read({"": DESCRIPTION}, text=[""])[""].ravel())
    try:
        description = json.loads(text)
        return {"record": str(description["record"]), "fields": dict(description["fields"])}
    except (ValueError, TypeError, KeyError, RecursionError):
        raise file.error(f"{DESCRIPTION} is damaged.") from None


def stored_kind(file: Container) -> str | None:
    """Return the name of the class whose fields a file holds, if it says so."""
    return None if (description := _description(file)) is None else description["record"]


def _checked(file: Container, description: Description, kind: Any, prefix: str) -> Any:
    try:
        return _restore(file, description, kind, prefix)
    except (TypeError, KeyError, AttributeError) as error:
        raise file.error(f"its variables do not match {DESCRIPTION} ({error}).") from None


def read_record(file: Container, kinds: tuple[type[Record], ...]) -> Record | None:
    """Return a file's record, if it describes one of these classes. Earlier formats never do."""
    description = _description(file)
    for kind in kinds:
        if description is not None and description["record"] == kind.__name__:
            # Only the arrays are read one by one, so the limit must see them together first.
            file.check_size([name for name, x in file.variables.items() if x.kind == "numeric"])
            return typing.cast(Record, _checked(file, description, kind, ""))
    return None


def read_part(file: Container, name: str, kind: type[Record]) -> Record | None:
    """Return one field of a file's record, which is a record itself, if the file has it."""
    entry = (_description(file) or {"fields": {}})["fields"].get(name, {})
    return _checked(file, entry, kind, f"{name}_") if "fields" in entry else None

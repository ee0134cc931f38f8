"""The format version in which a record is written.

It is the first whose readers would misread nothing. Up to version 4, each writer says which that
is. A reader skips the fields that it does not know, so a record needs version 5 as soon as a field
or a status that came after version 4 says anything.
"""

import dataclasses
from typing import Any

from ..._status import Status
from ...backend import to_numpy
from ..containers.container import FORMAT_VERSION
from .fields import field_types

_LAST_STATUS_OF_FORMAT_4 = Status.ALIASED_PATTERNS
# New fields come last, so the last one that version 4 knew tells the old from the new.
_LAST_FIELD_OF_FORMAT_4 = {
    "Beams": "notes",
    "Capture": "frequencies",
    "Channels": "frequencies",
    "Estimate": "protocol",
    "OneWayBeams": "gain_db",
    "OneWayCapture": "spelling",
    "OneWayEstimate": "spelling",
    "PowerCapture": "spelling",
    "PowerEstimate": "spelling",
    "Prediction": "rate_by_user",
    "Protocol": "ris_uplink",
    "Spelling": "has_header",
}


def _says_something(value: Any, default: Any) -> bool:
    """Whether a field is neither at its default nor a flag that is False for every problem."""
    if hasattr(value, "shape"):
        host = to_numpy(value)
        return host.dtype.kind != "b" or bool(host.any())
    return value is not None and (bool(field_types(type(value))) or bool(value != default))


def _outgrew_format_4(record: Any) -> bool:
    kind = type(record)
    if not (names := list(field_types(kind))):
        return False
    status = getattr(record, "status", None)
    if status is not None and to_numpy(status).max() > _LAST_STATUS_OF_FORMAT_4:
        return True
    last = next(filter(None, (_LAST_FIELD_OF_FORMAT_4.get(x.__name__) for x in kind.__mro__)), None)
    if last is None:
        return True
    defaults = getattr(kind, "_field_defaults", None)
    if defaults is None:
        defaults = {field.name: field.default for field in dataclasses.fields(kind)}
    n_known = names.index(last) + 1
    return any(_outgrew_format_4(getattr(record, name)) for name in names[:n_known]) or any(
        _says_something(getattr(record, name), defaults.get(name)) for name in names[n_known:]
    )


def version_of(record: Any, otherwise: int = 4) -> int:
    """Return 5 for a record that needs it, and else the version that its writer found."""
    return FORMAT_VERSION if _outgrew_format_4(record) else otherwise

"""Reading an experiment's TOML file into the arguments of a sweep."""

from collections.abc import Mapping
from typing import Any

from ..._checks import check_keys, suggestion
from ..._files import PathLike, as_path, check_format_version, read_toml
from ...backend import CONFIG_KEYS
from .channels import load_channels

FORMAT_VERSION = 1
_KEYS = (
    "estimators",
    "snr_db",
    "protocol",
    "channels",
    "n_runs",
    "seed",
    "bound",
    "alignment",
    "uplink_offset_db",
    "hardware",
    "budget",
    "power_dbm",
    "times",
    "slot_seconds",
    "rates",
    "n_jobs",
    "scheduler",
    "chunk_size",
    "config",
    "format_version",
)
_FILE_KEYS = ("file", "names", "axes", "max_bytes")


def read_experiment(path: PathLike) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the arguments of ``sweep``, and those of ``configure``."""
    document = read_toml(path)
    check_format_version(path, document.get("format_version", 1), FORMAT_VERSION)
    arguments = check_keys(str(path), document, _KEYS)
    arguments.pop("format_version", None)
    if not arguments:
        raise ValueError(f"{path} is empty. An experiment has keys among {', '.join(_KEYS)}.")
    return arguments, check_keys(f"[config] of {path}", arguments.pop("config", {}), CONFIG_KEYS)


def resolve_channels(spec: Any, path: PathLike) -> Any:
    """Load the file that ``[channels]`` names, relative to the experiment's; else return it."""
    if not isinstance(spec, Mapping):
        return spec
    if "file" not in spec:
        for key in spec if "model" not in spec else ():
            if suggestion(key, ("file", "model", "path_loss_db")).startswith("Did you mean 'file'"):
                check_keys("[channels]", {key: None}, _FILE_KEYS)
        return spec
    options = check_keys("[channels] with a file", spec, _FILE_KEYS)
    if not isinstance(file := options.pop("file"), str):
        raise ValueError(f"The file of [channels] must be a path in quotes, got {file!r}.")
    return load_channels(as_path(path).parent / as_path(file), **options)

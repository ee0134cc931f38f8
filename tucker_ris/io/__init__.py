"""Captures, channels, estimates and experiments as files.

This is what the layer offers to those above it. Users import from ``tucker_ris``.
"""

from ._captures import load_capture, save_capture
from ._channels import load_channels, save_channels
from ._container import check_suffix
from ._estimates import load_estimate, save_estimate
from ._experiment import read_experiment, resolve_channels
from ._variable import DEFAULT_MAX_BYTES, FileFormatError

__all__ = [
    "DEFAULT_MAX_BYTES",
    "FileFormatError",
    "check_suffix",
    "load_capture",
    "load_channels",
    "load_estimate",
    "read_experiment",
    "resolve_channels",
    "save_capture",
    "save_channels",
    "save_estimate",
]

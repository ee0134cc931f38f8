"""Captures, channels, estimates and experiments as files.

This is what the layer offers to those above it. Users import from ``tucker_ris``.
"""

from .containers.container import check_suffix, variable_names
from .containers.variable import DEFAULT_MAX_BYTES, FileFormatError
from .logs.columns import HERTZ
from .logs.doubts import Doubt
from .logs.pattern_files import (
    PATTERN_FORMATS,
    TEXT_SUFFIXES,
    is_patterns,
    is_text_name,
    load_pattern_table,
    save_patterns,
    spell,
)
from .logs.states import load_states
from .records.beams import is_beams, load_beams, load_sounding, save_beams
from .records.captures import load_capture, save_capture
from .records.channels import load_channels, load_known_H, save_channels
from .records.estimates import is_estimate, load_estimate, save_estimate
from .records.experiment import read_experiment, resolve_channels
from .records.one_way_captures import Span, holds_one_way, load_one_way_capture, read_measurement

__all__ = [
    "DEFAULT_MAX_BYTES",
    "HERTZ",
    "PATTERN_FORMATS",
    "TEXT_SUFFIXES",
    "Doubt",
    "FileFormatError",
    "Span",
    "check_suffix",
    "holds_one_way",
    "is_beams",
    "is_estimate",
    "is_patterns",
    "is_text_name",
    "load_beams",
    "load_capture",
    "load_channels",
    "load_estimate",
    "load_known_H",
    "load_one_way_capture",
    "load_pattern_table",
    "load_sounding",
    "load_states",
    "read_experiment",
    "read_measurement",
    "resolve_channels",
    "save_beams",
    "save_capture",
    "save_channels",
    "save_estimate",
    "save_patterns",
    "spell",
    "variable_names",
]

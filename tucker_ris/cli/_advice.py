"""Advice in the command's own terms. The library words it with Python's arguments."""

import re

# What the library says, and what a user of the command does instead.
_PHRASES = {
    r" \(in Python, [^()]*\)": "",
    r"mark them in valid_blocks|set them to NaN": "leave them out with --lost-blocks",
    r"give estimate the surface_shape": "give --surface-shape",
    r"valid_blocks": "--lost-blocks",
    r"valid_subcarriers": "--lost-subcarriers",
    r"n_restarts": "--restarts",
    r"max_bytes, or --max-bytes": "--max-bytes",
    r"method='ml'": "--method ml",
    r"known_H": "--known-h",
    r"; raise n_iter_max": "; try another --seed",
    r"use estimate_from_power": "name them as powers, with --var power_dbm=received",
    r"give each state's complex response, as in exp\([^;.]*\)": "give --bits or --states",
    r"design_protocol\(patterns='anchored'\)": "a protocol with anchored patterns",
    r"design_protocol\(direct=True\)": "a protocol that is designed for one",
    r"design_protocol's default patterns": "a protocol's default patterns",
}
# Arguments that have a flag of the same name. A switch's value, True or False, goes with it.
_ARGUMENTS = ("surface_shape", "noise_variance", "memory_budget", "reference_every")
_SWITCHES = ("direct", "block_phase", "block_delay", "block_gain", "motion", "learn_states")
# Not within a file's name, nor within the quotes around a column's or a variable's.
_BEFORE, _AFTER = r"(?<![\w'\"/\\=-])", r"(?![\w'\"/\\]|\.\w)"


def _flag(argument: str) -> str:
    return "--" + argument.replace("_", "-")


def in_flags(text: str) -> str:
    """Return a summary, a warning or an error with flags in place of Python's arguments."""
    phrases = _PHRASES | {name: _flag(name) for name in _ARGUMENTS}
    phrases |= {f"{name}=True": _flag(name) for name in _SWITCHES}
    phrases |= {f"{name}=False": f"{_flag(name)} no" for name in _SWITCHES}
    for phrase, flags in phrases.items():
        before = _BEFORE if phrase[0].isalpha() else ""
        text = re.sub(f"{before}(?:{phrase}){_AFTER}", flags, text)
    return text

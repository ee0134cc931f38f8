"""The question that the reader asks when a file allows several meanings."""

import json
import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from ..containers.variable import FileFormatError

_FLAGS = {"names": "--var", "axes": "--axes"}
_LISTS = ("ignore", "receiver")  # An answer adds to these, where it replaces any other role.


@dataclass(frozen=True)
class Meaning:
    """One way to read a file, and the arguments of ``load_one_way_capture`` that choose it."""

    text: str
    names: Mapping[str, str] = field(default_factory=dict)
    axes: Mapping[str, str] = field(default_factory=dict)
    counts: Mapping[str, int] = field(default_factory=dict)  # Such as bits, or first_index.

    def flags(self) -> str:
        words = [
            f"{flag} {_quoted(f'{key}={value}')}"
            for argument, flag in _FLAGS.items()
            for key, value in getattr(self, argument).items()
        ]
        return " ".join(words + [f"--{k.replace('_', '-')} {n}" for k, n in self.counts.items()])

    def python(self) -> str:
        given = {name: getattr(self, name) for name in _FLAGS if getattr(self, name)}
        return ", ".join(
            f"{name}={json.dumps(value, ensure_ascii=False)}"
            for name, value in {**given, **self.counts}.items()
        )


def _quoted(word: str) -> str:
    """Quote a word for any shell. Windows knows only double quotes."""
    if re.fullmatch(r"[\w=:.+\-]*", word):
        return word
    return shlex.quote(word) if re.search(r'["$`\\!]', word) else f'"{word}"'


class Doubt(FileFormatError):
    """A file can be read only with an answer. Each meaning has the option that gives one."""

    def __init__(self, problem: str, meanings: Sequence[Meaning]) -> None:
        super().__init__(problem, meanings)
        self.problem, self.meanings = problem, meanings

    def __str__(self) -> str:
        answers = (f"{x.text}, add {x.flags()} (in Python, {x.python()})." for x in self.meanings)
        return " ".join([self.problem, *answers])

    def for_the_command(self) -> str:
        return " ".join([self.problem, *(f"{x.text}, add {x.flags()}." for x in self.meanings)])

    def after(self, names: Mapping[str, str]) -> "Doubt":
        """Return this question with options that keep the answers to earlier ones."""

        def kept(role: str, value: str) -> str:
            return f"{names[role]},{value}" if role in _LISTS and names.get(role) else value

        meanings = [
            replace(x, names={role: kept(role, value) for role, value in x.names.items()})
            for x in self.meanings
        ]
        return Doubt(self.problem, meanings)

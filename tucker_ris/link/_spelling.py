"""How a log wrote its patterns, so that a setting can be written in the same way."""

from dataclasses import dataclass

from ..backend import Array

SYMBOL = "#"


@dataclass(frozen=True, eq=False)
class Spelling:
    """The text of a pattern. Captures, fits and beams carry it along, and only files use it.

    Attributes
    ----------
    names : tuple of str
        The pattern's columns in the file's order: one for all elements, or one for each.
    template : str
        The one column's cell, with ``#`` for each symbol, as in ``0x####`` or ``[#, #, #]``. A line
        break parts the cells of a pattern in several columns. It is
        empty if each element has a column.
    digits : str
        If the symbols pack the bits of the states' numbers, the digits: ``01``, or the sixteen
        hexadecimal ones in the log's letter case. With the ten decimal ones, one symbol is the
        whole number. If it is empty, a symbol is one element.
    padded_left : bool
        Whether bits that fill the last digit stand before the first element.
    codes : tuple of str
        What stands for each state, as ``0`` and ``1`` or ``off`` and ``on``. Without any, the
        elements' values are written as numbers.
    values : array or None
        The value that each of those states has in the patterns.
    delimiter : str
    has_header : bool
    angle : str
        ``"deg"`` or ``"rad"``, if the symbols are phases in that unit.
    """

    names: tuple[str, ...] = ("pattern",)
    template: str = ""
    digits: str = ""
    padded_left: bool = False
    codes: tuple[str, ...] = ()
    values: Array | None = None
    delimiter: str = ","
    has_header: bool = True
    angle: str = ""

"""Bringing a file's axes into our order.

A layout is a word with one letter for each axis: the paper's sizes, E for the two ends of the
link, U for users, F for subcarriers, and B for the independent problems, which
may take several axes.
"""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._checks import check_keys
from .container import Container, option


def check_axes(
    axes: Mapping[str, str] | None, layouts: Mapping[str, str], single: str = ""
) -> dict[str, str]:
    """Return the user's layouts, each an order of the standard one's letters.

    The letters in ``single`` may be left out, for an axis of length one.
    """
    checked = {}
    for key, value in check_keys("axes", {} if axes is None else axes, layouts).items():
        word = str(value).upper().replace(",", "").replace(" ", "")
        optional = set("BUFL" if "U" in word else "BUF")  # Users may have a single antenna.
        optional |= set(layouts[key]) & set(single)
        required = set(layouts[key]) - optional
        if len(set(word)) < len(word) or not required <= set(word) <= set(layouts[key]):
            note = " (B, for realisations, may be left out)" * ("B" in layouts[key])
            note += " (U, for users, too)" * ("U" in layouts[key])
            note += " (F, for subcarriers, too)" * ("F" in layouts[key])
            raise ValueError(
                f"The axes of {key} must be an order of the letters {layouts[key]}{note}, "
                f"got {value!r}."
            )
        checked[key] = word
    return checked


def _arranged(x: NDArray[Any], word: str, standard: str) -> NDArray[Any] | None:
    # MATLAB drops trailing axes of length one, and gives every array at least two.
    while x.ndim > len(word) and "B" not in word and x.shape[-1] == 1:
        x = x[..., 0]
    x = x.reshape(x.shape + (1,) * (len(word) - x.ndim))
    letters = word.replace("B", "B" * (x.ndim - len(word) + 1))
    if len(letters) != x.ndim:
        return None
    return x.transpose(np.argsort([standard.index(letter) for letter in letters], kind="stable"))


def arrange(file: Container, key: str, x: NDArray[Any], word: str, standard: str) -> NDArray[Any]:
    """Return ``x``, stored in the layout ``word``, in the standard one."""
    if (arranged := _arranged(x, word, standard)) is None:
        raise file.error(f"{key} has {x.ndim} axes, too many for the layout {word}.")
    return arranged


def readings(
    x: NDArray[Any], standard: str, sizes: tuple[int, ...]
) -> Iterator[tuple[str, NDArray[Any]]]:
    """Yield each layout in which ``x`` has the given trailing sizes, the standard ones first."""
    core = standard.replace("B", "")
    orders = ["".join(order) for order in itertools.permutations(core)]
    for word in (form.format(order) for order in orders for form in ("{}", "B{}", "{}B")):
        # A batch may be followed by dropped axes too.
        for padding in range(len(core) if word[0] == "B" else 1):
            y = _arranged(x.reshape(x.shape + (1,) * padding), word, standard)
            if y is not None and y.shape[-len(core) :] == sizes:
                yield word, y
                break


def settle(
    file: Container, key: str, x: NDArray[Any], standard: str, sizes: tuple[int, ...]
) -> NDArray[Any]:
    """Read ``x`` in the standard layout, unless it does not fit, or the batch could be last."""
    core, found = standard.replace("B", ""), dict(readings(x, standard, sizes))
    if file.is_ours and x.shape[-len(core) :] == sizes:
        return x
    if core in found:
        return found[core]
    if standard in found and f"{core}B" not in found:
        return found[standard]
    needed = f"({', '.join(core)}) = {sizes}"
    if standard in found:
        problem, words = (
            f"the realisations of {key} could be on its first axis or its last.",
            [standard, f"{core}B"],
        )
    else:
        problem = f"{key} has shape {x.shape}, but the protocol's arrays give {needed}."
        words = [word for word in found if "B" not in word] or list(found)
    if not words:
        raise file.error(
            problem,
            f"If one of those is transposed, say so, as in {option('axes', 'pilots', 'TM')}.",
        )
    others = f", or {' or '.join(words[1:4])}" if len(words) > 1 else ""
    raise file.error(problem, f"Give its layout, as in {option('axes', key, words[0])}{others}.")

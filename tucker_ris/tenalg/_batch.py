"""Selecting, merging and chunking problems along a leading batch axis.

A *tree* is an array, ``None``, or a tuple or named tuple of trees. Its arrays share that axis.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import tensorly as tl

from ..backend import (
    Array,
    chunk_length,
    config_context,
    get_config,
    in_threads,
    ops,
    usable_threads,
)

Tree = TypeVar("Tree")
Result = TypeVar("Result")

# A thread with less work than this mostly waits for the interpreter's lock.
_THREAD_BYTES = 64 * 2**20


def tree_map(function: Callable[..., Any], tree: Tree, *others: Any) -> Tree:
    """Apply ``function`` to the corresponding arrays of trees with one structure."""
    result: Any
    if not isinstance(tree, tuple):
        result = tree if tree is None else function(tree, *others)
    elif others:
        parts = [tree_map(function, *leaves) for leaves in zip(tree, *others, strict=True)]
        result = tuple.__new__(type(tree), parts)
    else:  # The usual case, on the path of every small estimate.
        parts = [
            x if x is None else tree_map(function, x) if isinstance(x, tuple) else function(x)
            for x in tree
        ]
        result = tuple.__new__(type(tree), parts)
    return result  # type: ignore[no-any-return]


def take(tree: Tree, index: Array | slice) -> Tree:
    """Select problems by mask, indices or slice."""
    return tree_map(lambda x: x[index], tree)


def put(tree: Tree, index: Array, values: Tree) -> Tree:
    """Return a copy of ``tree`` in which the indexed problems are replaced."""

    def replace(old: Array, new: Array) -> Array:
        merged = tl.copy(old)
        merged[index] = new
        return merged

    return tree_map(replace, tree, values)


def blank(tree: Tree, count: int) -> Tree:
    """Return a tree of zeros like this one, for ``count`` problems."""
    return tree_map(lambda x: ops.zeros((count, *x.shape[1:]), x), tree)


def repeated(tree: Tree, count: int) -> Tree:
    """Repeat each problem so many times in a row."""
    return tree_map(lambda x: x[ops.arange(len(x) * count, x) // count], tree)


def choose(mask: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Take each problem from one of two trees."""
    if bool(mask.all()):
        return if_true
    if not bool(mask.any()):
        return if_false
    return tree_map(
        lambda x, y: tl.where(mask.reshape(-1, *(1,) * (x.ndim - 1)), x, y), if_true, if_false
    )


def update(mask: Array, function: Callable[[Tree], Result], tree: Tree, result: Result) -> Result:
    """Return ``result``, with the problems in ``mask`` replaced by ``function`` of their tree."""
    count = int(mask.sum())
    if count == mask.shape[0]:
        return function(tree)
    return put(result, mask, function(take(tree, mask))) if count else result


def apply_where(
    mask: Array, function: Callable[..., Result], *trees: Any, otherwise: Result
) -> Result:
    """Return ``function(*trees)`` for the problems in ``mask``, and ``otherwise`` for the rest."""
    return update(mask, lambda part: function(*part), trees, otherwise)


def either(
    mask: Array, if_true: Callable[[Tree], Result], if_false: Callable[[Tree], Result], tree: Tree
) -> Result:
    """Apply one of two functions to each problem."""
    count = int(mask.sum())
    if count in (0, mask.shape[0]):
        return if_true(tree) if count else if_false(tree)
    part = if_true(take(tree, mask))
    return update(~mask, if_false, tree, put(blank(part, len(mask)), mask, part))


def _first_array(tree: Any) -> Array:
    return _first_array(tree[0]) if isinstance(tree, tuple) else tree


def map_chunks(function: Callable[[Tree], Result], tree: Tree, size: float) -> Result:
    """Apply ``function`` to chunks that fit in memory, when one problem takes ``size`` bytes."""
    first = _first_array(tree)
    count, length = first.shape[0], chunk_length(size, first)
    if count <= length:
        return function(tree)
    head = function(take(tree, slice(0, length)))
    whole = blank(head, count)
    for start in range(0, count, length):
        index = slice(start, start + length)
        part = function(take(tree, index)) if start else head
        tree_map(lambda x, values, at=index: x.__setitem__(at, values), whole, part)
    return whole


def map_in_threads(function: Callable[[Tree], Result], tree: Tree, size: float) -> Result:
    """As :func:`map_chunks`, sharing a large batch among threads, within one budget."""
    first, budget = _first_array(tree), get_config().memory_budget
    count = first.shape[0]
    threads = min(count, int(min(budget // size, count * size // _THREAD_BYTES)))
    if threads < 2 or (threads := min(threads, usable_threads(first))) < 2:
        return map_chunks(function, tree, size)
    with config_context(memory_budget=budget // threads):
        turns = math.ceil(count / (threads * chunk_length(size, first)))
        length = math.ceil(count / (threads * turns))
        chunks = [take(tree, slice(start, start + length)) for start in range(0, count, length)]
        return tree_map(lambda *x: tl.concatenate(list(x)), *in_threads(function, chunks, threads))


def merge_batch(name: str, x: Array, batch: Sequence[int], order: int) -> Array:
    """Broadcast the leading axes of ``x`` to ``batch``, and merge them into one."""
    leading, trailing = tuple(x.shape[: x.ndim - order]), tuple(x.shape[x.ndim - order :])
    if leading != tuple(batch):
        if common_batch({name: leading, "the data": tuple(batch)}) != tuple(batch):
            raise ValueError(f"{name} has leading axes {leading}, the data only {tuple(batch)}.")
        x = ops.broadcast_to(x, (*batch, *trailing))
    return x.reshape(-1, *trailing)


def split_batch(tree: Tree, batch: Sequence[int]) -> Tree:
    """Undo :func:`merge_batch` for every array of a tree."""
    return tree_map(lambda x: x.reshape((*batch, *x.shape[1:])), tree)


def common_batch(shapes: dict[str, tuple[int, ...]]) -> tuple[int, ...]:
    """Broadcast named leading shapes."""
    if len(distinct := set(map(tuple, shapes.values()))) == 1:
        return distinct.pop()
    try:
        return tuple(np.broadcast_shapes(*shapes.values()))
    except ValueError:
        listing = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise ValueError(f"The leading (batch) axes do not broadcast: {listing}.") from None

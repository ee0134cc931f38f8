"""Describing a user's estimator by its source text and the constants that it reads.

A study also runs a stored chunk again to see whether an estimator changed. That misses an edit
that matters in rare runs only, which this description sees. It uses neither bytecode nor
pickles, which differ between versions of Python and numpy.
"""

import ast
import functools
import hashlib
import inspect
import numbers
import textwrap
from collections.abc import Iterator
from typing import Any

import numpy as np

from ._sources import digest


def is_constant(value: Any) -> bool:
    """Lists and dicts do not count: estimators use them as logs and caches."""
    if isinstance(value, tuple):
        return all(map(is_constant, value))
    return value is None or isinstance(value, numbers.Number | str)


def _names_read(function: Any, tree: ast.AST) -> dict[str, Any]:
    """Return the global and enclosing variables that a function reads and does not assign."""
    scope = dict(function.__globals__)
    scope.update(inspect.getclosurevars(function).nonlocals)
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    own = {node.id for node in names if not isinstance(node.ctx, ast.Load)}
    own |= {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
    return {
        name: scope[name] for name in sorted({node.id for node in names} - own) if name in scope
    }


def _definition(function: Any) -> ast.AST | None:
    """Return a function's syntax tree, or ``None`` where its source is not to be had."""
    try:
        tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    except (OSError, TypeError, SyntaxError):
        return None
    if function.__name__ != "<lambda>":
        return tree
    # The source of a lambda is its whole line, which may be the call of the study itself.
    lambdas = [node for node in ast.walk(tree) if isinstance(node, ast.Lambda)]
    return lambdas[0] if len(lambdas) == 1 else None


def _parts(value: Any, module: str | None, seen: set[int]) -> Iterator[str]:
    if is_constant(value):
        yield repr(value)
    elif isinstance(value, np.ndarray):
        yield digest([value]) if value.dtype.kind in "biufc" else repr(value.tolist())
    elif isinstance(value, functools.partial):
        for part in (value.func, *value.args, *sorted(value.keywords.items())):
            yield from _parts(part, module, seen)
    elif inspect.isfunction(value) and module in (None, value.__module__) and id(value) not in seen:
        seen.add(id(value))
        if (tree := _definition(value)) is not None:
            yield ast.unparse(tree)
            defaults = (*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values())
            for part in (*defaults, *_names_read(value, tree).values()):
                yield from _parts(part, value.__module__, seen)
    elif module is None and callable(value) and not inspect.isfunction(value):
        yield from _parts(getattr(value, "__func__", type(value).__call__), module, seen)


def fingerprint(estimator: Any) -> str:
    """Digest a callable, with the constants and the helpers of its own module that it reads."""
    return hashlib.sha256("\n".join(_parts(estimator, None, set())).encode()).hexdigest()[:16]

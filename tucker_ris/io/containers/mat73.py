"""Listing the variables of a MAT-file of version 7.3, which is HDF5."""

from contextlib import ExitStack
from functools import partial
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from ..._checks import require
from .variable import UNREADABLE, Variable, list_cells


def _class_of(node: Any) -> str:
    name = node.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _read(dataset: Any) -> NDArray[Any]:
    """Undo MATLAB's storage: axes reversed, and complex numbers as pairs."""
    x = np.asarray(dataset[()]).T
    if _class_of(dataset) == "char":
        return np.array(["".join(map(chr, row)) for row in np.atleast_2d(x)])
    if _class_of(dataset) == "logical":
        return x.astype(bool)
    return x["real"] + 1j * x["imag"] if x.dtype.names else x


def _read_sparse(group: Any, shape: tuple[int, int]) -> NDArray[Any]:
    from scipy.sparse import csc_array

    if "data" not in group:
        return np.zeros(shape)
    matrix = csc_array((_read(group["data"]), group["ir"][()], group["jc"][()]), shape)
    matrix.check_format()
    return np.asarray(matrix.toarray(), bool if _class_of(group) == "logical" else None)


def _variable(dataset: Any) -> Variable:
    shape, dtype, name = tuple(reversed(dataset.shape or ())), dataset.dtype, _class_of(dataset)
    if dataset.attrs.get("MATLAB_empty", 0):
        return Variable("numeric", (0, 0), partial(np.zeros, (0, 0)))
    if dataset.external or dataset.is_virtual:
        return Variable("data in another file", shape)
    if "MATLAB_object_decode" in dataset.attrs or not (
        dtype.kind in "biufc" or dtype.names == ("real", "imag")
    ):
        return Variable(name or "object", shape)
    return Variable("text" if name == "char" else "numeric", shape, partial(_read, dataset))


def list_mat73(stream: BinaryIO, stack: ExitStack) -> dict[str, Variable]:
    h5py = require("h5py", "matlab", "Reading a MAT-file of version 7.3")
    file, variables = stack.enter_context(h5py.File(stream, "r")), {}

    def describe(name: str, node: Any) -> dict[str, Variable]:
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
            return {name: Variable("numeric", shape, partial(_read_sparse, node, shape))}
        if not isinstance(node, h5py.Dataset):
            return {}
        if _class_of(node) != "cell" or not h5py.check_ref_dtype(node.dtype):
            return {name: _variable(node)}
        cells = [file[reference] for reference in node[()].ravel()]
        parts = [_variable(x) if isinstance(x, h5py.Dataset) else UNREADABLE for x in cells]
        shapes = [part.shape if part.kind == "numeric" else None for part in parts]
        return list_cells(name, node.shape[::-1], shapes, lambda at: [_read(cells[i]) for i in at])

    def visit(path: str, node: Any) -> None:  # Links to other files are not followed.
        name = path.replace("/", ".")
        if path.startswith("#") or "MATLAB_sparse" in node.parent.attrs:
            return
        try:
            variables.update(describe(name, node))
        except (OSError, KeyError, TypeError, ValueError):
            variables[name] = UNREADABLE

    file.visititems(visit)
    return variables

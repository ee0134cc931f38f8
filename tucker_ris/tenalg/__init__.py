"""Batched products, unfoldings and least squares. This layer is internal."""

from ._batch import (
    choose,
    common_batch,
    map_chunks,
    merge_batch,
    put,
    split_batch,
    take,
    tree_map,
)
from ._least_squares import conjugate_gradients, leading_pair, leading_vector, pinv, solve_gram
from ._products import (
    adjoint,
    expand,
    flatten,
    gram,
    khatri_rao,
    kron,
    multi_mode_dot,
    normalize,
    peak,
    squared_norm,
    unfold,
)

__all__ = [
    "adjoint",
    "choose",
    "common_batch",
    "conjugate_gradients",
    "expand",
    "flatten",
    "gram",
    "khatri_rao",
    "kron",
    "leading_pair",
    "leading_vector",
    "map_chunks",
    "merge_batch",
    "multi_mode_dot",
    "normalize",
    "peak",
    "pinv",
    "put",
    "solve_gram",
    "split_batch",
    "squared_norm",
    "take",
    "tree_map",
    "unfold",
]

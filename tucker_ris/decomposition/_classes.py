"""The decompositions as classes in TensorLy's style."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, Self, TypeVar

from .._checks import check_keys
from ..backend import ArrayLike
from ._constrained_tucker import constrained_tucker
from ._core import KhatriRaoCore
from ._khatri_rao import khatri_rao_factorization
from ._khatri_rao_tucker import khatri_rao_tucker
from ._kronecker import kronecker_factorization
from ._result import (
    KhatriRaoDecomposition,
    KroneckerDecomposition,
    StructuredDecomposition,
    TuckerDecomposition,
)
from ._sparse_core import SparseCore
from ._tals import tals

Result = TypeVar("Result")


def _brief(value: Any) -> str:
    """Describe an argument, with arrays and earlier results by their shapes."""
    if hasattr(value, "factors"):
        return f"<{type(value).__name__}>"
    if getattr(value, "ndim", 0):
        return f"<array of shape {tuple(value.shape)}>"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_brief(x)}" for key, x in value.items()) + "}"
    if isinstance(value, list | tuple):
        opening, closing = "[]" if isinstance(value, list) else "()"
        return opening + ", ".join(map(_brief, value)) + closing
    return repr(value)


class _Decomposer(Generic[Result]):
    """A decomposition with all its arguments but the data, each as an attribute."""

    decomposition_: Result

    def __init__(
        self, function: Callable[..., Result], options: dict[str, Any], **model: Any
    ) -> None:
        _, *parameters = inspect.signature(function).parameters.values()
        self._function = function
        self._defaults = {parameter.name: parameter.default for parameter in parameters}
        check_keys(f"the options of {type(self).__name__}", options, self._defaults)
        vars(self).update(self._defaults | model | options)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the arguments by name, as scikit-learn's ``clone`` asks for them."""
        return {name: getattr(self, name) for name in self._defaults}

    def set_params(self, **arguments: Any) -> Self:
        """Change arguments by name, and return this object."""
        check_keys(f"the options of {type(self).__name__}", arguments, self._defaults)
        vars(self).update(arguments)
        return self

    def __repr__(self) -> str:
        shown = {name: _brief(value) for name, value in self.get_params().items()}
        changed = [f"{k}={text}" for k, text in shown.items() if text != repr(self._defaults[k])]
        return f"{type(self).__name__}({', '.join(changed)})"

    def fit_transform(self, tensor: ArrayLike) -> Result:
        """Decompose ``tensor``, keep the result as ``decomposition_``, and return it."""
        self.decomposition_ = self._function(tensor, **self.get_params())
        return self.decomposition_

    def fit(self, tensor: ArrayLike) -> Self:
        """Decompose ``tensor``, and keep the result as ``decomposition_``."""
        self.fit_transform(tensor)
        return self


class ConstrainedTucker(_Decomposer[TuckerDecomposition]):
    """:func:`constrained_tucker` as a class, whose attributes are the same arguments.

    Examples
    --------
    >>> from tucker_ris.decomposition import ConstrainedTucker
    >>> fit = ConstrainedTucker(np.eye(2), {0: np.eye(3, 2)}).fit_transform(np.ones((3, 4)))
    >>> fit.factors[1].shape
    (4, 2)
    """

    def __init__(
        self,
        core: int | ArrayLike | SparseCore | KhatriRaoCore,
        fixed_factors: Mapping[int, ArrayLike] | None = None,
        **options: Any,
    ) -> None:
        super().__init__(constrained_tucker, options, core=core, fixed_factors=fixed_factors)


class TALS(_Decomposer[TuckerDecomposition]):
    """:func:`tals` as a class, whose attributes are the same arguments.

    Examples
    --------
    >>> from tucker_ris.decomposition import TALS
    >>> TALS(np.eye(6, 4), n_iter_max=5).fit_transform(np.ones((3, 3, 6, 2))).factors[3].shape
    (2, 4)
    """

    def __init__(
        self, fixed_factor: ArrayLike, core: KhatriRaoCore | None = None, **options: Any
    ) -> None:
        super().__init__(tals, options, fixed_factor=fixed_factor, core=core)


class KhatriRaoFactorization(_Decomposer[KhatriRaoDecomposition]):
    """:func:`khatri_rao_factorization` as a class, whose attributes are the same arguments.

    Examples
    --------
    >>> from tucker_ris.decomposition import KhatriRaoFactorization
    >>> fit = KhatriRaoFactorization((2, 3)).fit_transform(np.ones((6, 4)))
    >>> [factor.shape for factor in fit.factors]
    [(2, 4), (3, 4)]
    """

    def __init__(self, sizes: Sequence[int], **options: Any) -> None:
        super().__init__(khatri_rao_factorization, options, sizes=sizes)


class KroneckerFactorization(_Decomposer[KroneckerDecomposition]):
    """:func:`kronecker_factorization` as a class, whose attributes are the same arguments.

    Examples
    --------
    >>> from tucker_ris.decomposition import KroneckerFactorization
    >>> fit = KroneckerFactorization([(2, 2), (3, 2)]).fit_transform(np.ones((6, 4)))
    >>> [factor.shape for factor in fit.factors]
    [(2, 2), (3, 2)]
    """

    def __init__(self, shapes: Sequence[tuple[int, int]], **options: Any) -> None:
        super().__init__(kronecker_factorization, options, shapes=shapes)


class KhatriRaoTucker(_Decomposer[StructuredDecomposition]):
    """:func:`khatri_rao_tucker` as a class, whose attributes are the same arguments.

    Examples
    --------
    >>> from tucker_ris.decomposition import KhatriRaoTucker
    >>> known = np.ones((5, 1))
    >>> bool(KhatriRaoTucker((known, known)).fit_transform(np.ones((3, 3, 5, 2))).converged)
    True
    """

    def __init__(self, fixed_factors: Sequence[ArrayLike], **options: Any) -> None:
        super().__init__(khatri_rao_tucker, options, fixed_factors=fixed_factors)

"""What only a backend with gradients does. Call these where :func:`is_differentiated`."""

from collections.abc import Callable
from functools import cache
from typing import Any

import tensorly as tl

from . import ops
from ._types import Array, Derived, NativeArray


def is_differentiated(x: NativeArray) -> bool:
    """Whether derivatives are being recorded for ``x``, in reverse or in forward mode."""
    if tl.get_backend() != "pytorch":
        return False
    torch = ops.library()
    is_dual = torch.autograd.forward_ad.unpack_dual(x).tangent is not None
    return bool(is_dual or (x.requires_grad and torch.is_grad_enabled()))


def _variable(x: Array) -> Derived:
    """Return ``x`` as something to differentiate by. ``torch.func`` forbids setting the flag."""
    return x + ops.library().zeros_like(x, requires_grad=True)


def slope_of(function: Callable[[Array], Array], x: Array) -> Derived:
    """Return the gradient of the sum of a real function's values. It is itself differentiable."""
    torch = ops.library()
    with torch.enable_grad():
        x = _variable(x)
        return torch.autograd.grad(function(x).sum(), x, create_graph=True)[0]


def linearised_slope(
    function: Callable[[Array], Array], x: NativeArray
) -> tuple[Array, Callable[[Array], Array]]:
    """Return a real function's gradient at ``x``, and what multiplies a vector by its Hessian."""
    torch = ops.library()
    with torch.enable_grad():
        x = _variable(x.detach())
        slope = slope_of(function, x)
    return ops.detach(slope), lambda v: torch.autograd.grad(slope, x, v, retain_graph=True)[0]


@cache
def _linear_map() -> Any:
    def forward(x: Array, apply: Callable[[Array], Array], is_zero: bool) -> Array:
        return ops.zeros(x.shape, x) if is_zero else apply(x)

    def setup_context(context: Any, inputs: tuple[Any, ...], output: Array) -> None:
        context.operator = inputs[1]

    def backward(context: Any, v: Array) -> tuple[Array, None, None]:
        return _linear_map().apply(v, context.operator, False), None, None

    def jvp(context: Any, v: Array, *_: None) -> Derived:
        return context.operator(v)

    functions: list[Any] = [forward, setup_context, backward, jvp]
    methods = {f.__name__: staticmethod(f) for f in functions}
    return type("SelfAdjointMap", (ops.library().autograd.Function,), methods)


def response_to(change: Array, apply: Callable[[Array], Array]) -> Derived:
    """Return zeros, whose derivatives are those of ``apply(change)``.

    ``apply`` is linear and self-adjoint. It runs only when a derivative is asked for, is never
    traced itself, and may raise an error to refuse.
    """
    return _linear_map().apply(change, apply, True)

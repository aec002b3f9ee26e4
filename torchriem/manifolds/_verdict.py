"""Gives every manifold's methods the same verdict on a point, and tensors in place of arrays."""

import functools
import inspect
import numbers
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchriem._runtime import has_values, peek, without_autocast
from torchriem.linalg.internal import as_tensor, working_tensor

# How many leading arguments of each method are checked as points. An optimizer's steps check
# none: they must work from a weight that has drifted, and they bring it back.
POINT_ARGUMENTS = (
    dict.fromkeys(("dist", "dist2", "logmap", "geodesic", "transp", "inverse_retr"), 2)
    | dict.fromkeys(("cdist", "sqdist_hessian", "sqdist_hessian_matrix"), 2)
    | dict.fromkeys(("expmap", "expmap_transp", "inner", "norm", "curvature"), 1)
    | dict.fromkeys(("tangent_basis", "tangent_normal"), 1)
    | dict.fromkeys(("projx", "proju", "egrad2rgrad", "component_inner"), 0)
    | dict.fromkeys(("retr", "retr_transp"), 0)
)
_ALSO_TAKE_ARRAYS = (
    *("_check_point_on_manifold", "_check_vector_on_tangent", "pack_point", "unpack_tensor"),
    *("multiply", "scalar_multiply", "inverse"),
)
# Arguments that hold arrays, besides those without a default; and those that may be numbers.
_OPTIONAL_ARRAYS, _FACTORS = ("y", "v", "basis"), ("t", "std")


class _Thread(threading.local):
    trusts = False


_THREAD = _Thread()


def trusting[**Arguments, Result](
    function: Callable[Arguments, Result],
) -> Callable[Arguments, Result]:
    """Inside `function`, whose points were checked once, manifolds do not check them again."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling() or _THREAD.trusts:
            return function(*args, **kwargs)
        _THREAD.trusts = True
        try:
            return function(*args, **kwargs)
        finally:
            _THREAD.trusts = False

    return call


def _as_array(value: Any, like: Tensor | None, caller: str) -> Tensor:
    """Whole numbers and lists have no precision of their own, and take that of a tensor beside."""
    try:
        exact, x = as_tensor(value), working_tensor(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise TypeError(
            f"{caller} takes a tensor or an array, not this {type(value).__name__}: {error}"
        ) from error
    if like is None:
        return x
    has_precision = hasattr(value, "dtype") and (exact.is_floating_point() or exact.is_complex())
    if not has_precision and (like.is_floating_point() or like.is_complex()):
        x = exact.to(like.dtype.to_complex() if exact.is_complex() else like.dtype)
    return x.to(like.device)


def _checking(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    parameters = list(inspect.signature(method).parameters.values())[1:]
    names = [p.name for p in parameters]
    nouns = names[: POINT_ARGUMENTS.get(name, 0)]
    arrays = {p.name for p in parameters if p.default is p.empty} | {*_OPTIONAL_ARRAYS, *_FACTORS}

    def with_tensors(manifold: Any, args: Any, kwargs: Any) -> tuple[Any, Any]:
        like = next((x for x in (*args, *kwargs.values()) if isinstance(x, Tensor)), None)

        def converted(noun: str, x: Any) -> Any:
            is_factor = noun in _FACTORS and isinstance(x, numbers.Number)
            if x is None or isinstance(x, Tensor) or is_factor or noun not in arrays:
                return x
            return _as_array(x, like, f"{manifold.name}.{name}, argument {noun},")

        args = [converted(names[min(k, len(names) - 1)], x) for k, x in enumerate(args)]
        return args, {noun: converted(noun, x) for noun, x in kwargs.items()}

    @trusting
    def check_and_call(manifold: Any, *args: Any, **kwargs: Any) -> Any:
        for noun, x in ({**kwargs, **dict(zip(nouns, args, strict=False))}).items():
            if noun in nouns and isinstance(x, Tensor) and has_values(x):
                with peek(x) as values:
                    manifold._require_points(values, f"{manifold.name}.{name}, argument {noun}")
        return method(manifold, *args, **kwargs)

    @functools.wraps(method)
    def call(manifold: Any, *args: Any, **kwargs: Any) -> Any:
        for x in (*args, *kwargs.values()) if kwargs else args:
            if not (isinstance(x, Tensor) or x is None or type(x) is bool):
                args, kwargs = with_tensors(manifold, args, kwargs)
                break
        if torch.compiler.is_compiling() or _THREAD.trusts:
            return method(manifold, *args, **kwargs)
        return check_and_call(manifold, *args, **kwargs)

    return call


def check_points_in(manifold_class: Any) -> Any:
    """Wrap the methods that the class itself defines. Half precision would leave the manifold."""
    for name in (*POINT_ARGUMENTS, *_ALSO_TAKE_ARRAYS):
        if inspect.isfunction(method := vars(manifold_class).get(name)):
            setattr(manifold_class, name, without_autocast(_checking(name, method)))
    return manifold_class

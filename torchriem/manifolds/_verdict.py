"""Gives every manifold's methods the same verdict on a point, without a line in any of them."""

import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchriem._runtime import has_values, peek, without_autocast
from torchriem.linalg.internal import as_tensor

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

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


class _Thread(threading.local):
    trusts = False


_THREAD = _Thread()


def trusting(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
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


def _checking(name: str, method: Callable[..., Any]) -> Callable[..., Any]:
    nouns = list(inspect.signature(method).parameters)[1 : 1 + POINT_ARGUMENTS[name]]

    @trusting
    def check_and_call(manifold: Any, *args: Any, **kwargs: Any) -> Any:
        for noun, x in ({**kwargs, **dict(zip(nouns, args, strict=False))}).items():
            is_array = noun in nouns and isinstance(x, Tensor | np.ndarray)
            if is_array and has_values(points := as_tensor(x)):
                with peek(points) as values:
                    manifold._require_points(values, f"{manifold.name}.{name}, argument {noun}")
        return method(manifold, *args, **kwargs)

    @functools.wraps(method)
    def call(manifold: Any, *args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling() or _THREAD.trusts:
            return method(manifold, *args, **kwargs)
        return check_and_call(manifold, *args, **kwargs)

    return call


def check_points_in(manifold_class: Any) -> Any:
    """Wrap the methods that the class itself defines. Half precision would leave the manifold."""
    for name in POINT_ARGUMENTS:
        if inspect.isfunction(method := vars(manifold_class).get(name)):
            setattr(manifold_class, name, without_autocast(_checking(name, method)))
    return manifold_class

"""A captured graph with complex tensors, as one with their real and imaginary parts."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx, nn


@dataclass
class _Parts:
    real: Tensor
    imag: Tensor

    def map(self, function: Callable[[Tensor], Tensor]) -> _Parts:
        return _Parts(function(self.real), function(self.imag))

    def conj(self) -> _Parts:
        return _Parts(self.real, -self.imag)

    def squared_size(self) -> Tensor:
        return self.real.square() + self.imag.square()


# These are linear over the reals in their tensors together, so they apply to each part alone.
_LINEAR = {
    *("add", "sub", "rsub", "neg", "sum", "mean", "cumsum", "diff", "where", "zeros_like"),
    *("alias", "clone", "contiguous", "detach", "resolve_conj", "lift_fresh_copy"),
    *("view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze", "expand", "expand_as"),
    *("mT", "t", "numpy_T", "transpose", "permute", "movedim", "flip", "unfold", "repeat"),
    *("select", "slice", "narrow", "index", "index_select", "gather", "cat", "stack"),
    *("diagonal", "diag_embed", "tril", "triu", "chunk", "split", "split_with_sizes", "unbind"),
}
_BILINEAR = {"mul", "matmul", "mm", "bmm"}
_CASTS = {"to", "_to_copy", "type_as"}
_OTHERS: dict[str, Callable[..., Any]] = {
    "real": lambda z: z.real,
    "imag": lambda z: z.imag,
    "conj": _Parts.conj,
    "_conj": _Parts.conj,
    "mH": lambda z: z.conj().map(lambda part: part.mT),
    "abs": lambda z: z.map(Tensor.double).squared_size().sqrt().to(z.real.dtype),
    "view_as_real": lambda z: torch.stack([z.real, z.imag], -1),
    "ones_like": lambda z, **_: torch.ones_like(z.real),
    "sym_size": lambda z, axis: z.real.shape[axis],
    "sym_numel": lambda z: z.real.numel(),
    "linalg_vecdot": lambda u, v, dim=-1: _product(operator.mul, u.conj(), v).map(
        lambda part: part.sum(dim)
    ),
}


def _product(multiply: Callable[[Any, Any], Tensor], u: Any, v: Any) -> _Parts:
    if not isinstance(u, _Parts):
        return v.map(lambda part: multiply(u, part))
    if not isinstance(v, _Parts):
        return u.map(lambda part: multiply(part, v))
    real = multiply(u.real, v.real) - multiply(u.imag, v.imag)
    return _Parts(real, multiply(u.real, v.imag) + multiply(u.imag, v.real))


def _part_of(value: Any, part: str, is_summand: bool) -> Any:
    """Of an operator's argument. Masks, indices and sizes are the same for both parts."""
    if isinstance(value, list | tuple):
        return type(value)(_part_of(item, part, is_summand) for item in value)
    if isinstance(value, _Parts | complex) or (is_summand and isinstance(value, int | float)):
        return getattr(value, part)
    if part == "imag" and isinstance(value, Tensor) and value.is_floating_point():
        return torch.zeros_like(value)
    return value


def _holds_parts(value: Any) -> bool:
    return (
        any(map(_holds_parts, value)) if isinstance(value, list | tuple) else type(value) is _Parts
    )


class _InParts(fx.Interpreter):
    """A complex value whose imaginary part is known to be zero is held as a real tensor."""

    def __init__(self, graph: fx.GraphModule) -> None:
        super().__init__(graph)
        self.constants = {
            node.target: _Parts(value.real, value.imag).map(lambda part: part.detach().clone())
            for node in graph.graph.find_nodes(op="get_attr")
            if isinstance(value := self.fetch_attr(node.target), Tensor) and value.is_complex()
        }

    def get_attr(self, target: Any, args: Any, kwargs: Any) -> Any:
        return self.constants.get(target) or super().get_attr(target, args, kwargs)

    def call_function(self, target: Any, args: Any, kwargs: Any) -> Any:
        name = target.__name__.partition(".")[0]
        if any(isinstance(x, Tensor) and x.is_complex() for x in args):  # a Fourier transform's
            return target(*args, **kwargs)
        dtypes = [x for x in (*args, *kwargs.values()) if isinstance(x, torch.dtype)]
        if name in _CASTS and dtypes and not dtypes[0].is_complex:
            return target(args[0].real, *args[1:], **kwargs)
        args = [x.to_real() if isinstance(x, torch.dtype) else x for x in args]
        kwargs = {k: x.to_real() if isinstance(x, torch.dtype) else x for k, x in kwargs.items()}
        call = functools.partial(target, **kwargs)
        if name == "complex":
            return _Parts(*args)
        if name == "_assert_tensor_metadata":
            return None
        if name == "imag" and isinstance(args[0], Tensor):
            return torch.zeros_like(args[0])
        if name == "getitem" or not _holds_parts(args):
            return call(*args)
        if name in _OTHERS:
            return _OTHERS[name](*args, **kwargs)
        if name in _BILINEAR:
            return _product(call, *args)
        if name == "einsum" and len(args[1]) == 2:
            return _product(lambda *pair: call(args[0], pair), *args[1])
        if name == "div" and isinstance(divisor := args[1], _Parts):
            quotient = _product(operator.mul, args[0], divisor.conj())
            return quotient.map(lambda part: part / divisor.squared_size())
        if name == "div" or name in _CASTS:
            return args[0].map(lambda part: call(part, *args[1:]))
        if name.startswith("new_"):
            return call(args[0].real, *args[1:])
        if (name := name.removesuffix("_")) in _LINEAR:
            call = getattr(getattr(torch.ops.aten, name), target.__name__.partition(".")[2])
            is_summand = name in ("add", "sub", "rsub", "where")
            real, imag = (call(*_part_of(args, p, is_summand), **kwargs) for p in ("real", "imag"))
            return (
                _Parts(real, imag)
                if isinstance(real, Tensor)
                else [*map(_Parts, real, imag, strict=True)]
            )
        raise NotImplementedError(
            f"{target} of complex tensors cannot be exported to ONNX; write it with their real "
            "and imaginary parts"
        )


class WithoutComplex(nn.Module):
    """Runs a captured `graph` in real arithmetic. Its input and outputs must be real."""

    def __init__(self, graph: fx.GraphModule) -> None:
        super().__init__()
        self.interpreter = _InParts(graph)

    def forward(self, x: Tensor) -> Any:
        return self.interpreter.run(x)

"""The autograd Functions behind `eigh` and the matrix functions, with torch.func rules."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchriem._runtime import (
    backward_is_differentiated,
    batch_first,
    cache_signature,
    never_compiled,
    refuse_derivative,
    refuse_nested_forward_mode,
    without_autocast,
)
from torchriem.linalg import _spectral
from torchriem.linalg._eigenpairs import compose, derivative
from torchriem.linalg._matrices import sym
from torchriem.linalg._scalar_functions import ScalarFunction


@cache_signature
class MatrixFunction(torch.autograd.Function):
    """f(X), and X's eigenpairs as constants."""

    @staticmethod
    def forward(x: Tensor, function: ScalarFunction) -> tuple[Tensor, Tensor, Tensor]:
        return _spectral.evaluate(x, function)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        x, ctx.function = inputs
        _, values, rows = output
        ctx.mark_non_differentiable(values, rows)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(x, values, rows)
        ctx.save_for_forward(x, values, rows)

    @staticmethod
    @never_compiled
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, None]:
        if gradients[0] is None:
            return None, None
        x, values, rows = ctx.saved_tensors
        if backward_is_differentiated():
            return Derivative.apply(x, gradients[0], values, rows, ctx.function), None
        return derivative(gradients[0], values, rows, ctx.function), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, None, None]:
        refuse_nested_forward_mode()
        x, values, rows = ctx.saved_tensors
        return Derivative.apply(x, tangents[0], values, rows, ctx.function), None, None

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, function: ScalarFunction) -> Any:
        return MatrixFunction.apply(x.movedim(in_dims[0], 0), function), (0, 0, 0)


class FunctionOfEigenpairs(MatrixFunction):
    """The same from eigenpairs that were found more accurately than X itself holds them."""

    @staticmethod
    def forward(  # type: ignore[override]
        x: Tensor, function: ScalarFunction, values: Tensor, rows: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        return compose(function(values), rows), values.clone(), rows.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        MatrixFunction.setup_context(ctx, inputs[:2], output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        return *MatrixFunction.backward(ctx, *gradients), None, None


@cache_signature
class Derivative(torch.autograd.Function):
    """Df(X)[direction], differentiable in X without differentiating its eigenvectors."""

    @staticmethod
    def forward(
        x: Tensor, direction: Tensor, values: Tensor, rows: Tensor, function: ScalarFunction
    ) -> Tensor:
        return derivative(direction, values, rows, function)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        *tensors, ctx.function = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def _second(saved: Sequence[Tensor], other: Tensor, function: ScalarFunction) -> Tensor:
        x, direction, values, rows = saved
        result = _spectral.second_derivative(direction, other, values, rows, function)
        return refuse_derivative(result, [x], f"{function.name} has no third derivative here")

    @staticmethod
    @never_compiled
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        saved = x, _, values, rows = ctx.saved_tensors
        in_x = in_direction = None
        if ctx.needs_input_grad[0]:
            in_x = Derivative._second(saved, gradients[0], ctx.function)
        if ctx.needs_input_grad[1]:
            in_direction = Derivative.apply(x, gradients[0], values, rows, ctx.function)
        return in_x, in_direction, None, None, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        refuse_nested_forward_mode()
        saved = x, _, values, rows = ctx.saved_tensors
        linear = Derivative.apply(x, tangents[1], values, rows, ctx.function)
        return linear + Derivative._second(saved, tangents[0], ctx.function)

    @staticmethod
    def vmap(info: Any, in_dims: Any, *inputs: Any) -> tuple[Tensor, int]:
        return Derivative.apply(*batch_first(info.batch_size, in_dims, *inputs[:4]), inputs[4]), 0


def _inverse_gaps(values: Tensor) -> Tensor:
    """1 / (l_j - l_i) off the diagonal, and zero on it."""
    identity = torch.eye(values.shape[-1], dtype=values.dtype, device=values.device)
    return (1 - identity) / (values.unsqueeze(-2) - values.unsqueeze(-1) + identity)


@without_autocast
def eigh_gradient(
    values: Tensor, vectors: Tensor, in_values: Tensor | None, in_vectors: Tensor | None
) -> Tensor:
    inner = torch.zeros_like(vectors)
    if in_values is not None:
        inner = inner + torch.diag_embed(in_values)
    if in_vectors is not None:
        turn = vectors.mH @ in_vectors
        turn = (turn - turn.mH) / 2
        # A tie between eigenvectors that the loss ignores must not give 0 * inf.
        tied = values.unsqueeze(-2) == values.unsqueeze(-1)
        gaps = torch.where(tied & (turn == 0), 1, values.unsqueeze(-2) - values.unsqueeze(-1))
        identity = torch.eye(values.shape[-1], dtype=torch.bool, device=values.device)
        inner = inner + torch.where(identity, 0, turn) / torch.where(identity, 1, gaps)
    return vectors @ inner @ vectors.mH


@cache_signature
class Eigh(torch.autograd.Function):
    """Eigenpairs. Eigenvectors have no derivative at a tie: use the matrix functions there."""

    @staticmethod
    def forward(x: Tensor) -> tuple[Tensor, Tensor]:
        values, rows = _spectral.checked_eigenpairs(x, "eigh", as_torch=True)
        return values, rows.mH.detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: tuple[Tensor, Tensor]) -> None:
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output)
        ctx.save_for_forward(*output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Tensor:
        return eigh_gradient(*ctx.saved_tensors, *gradients)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> tuple[Tensor, Tensor]:
        refuse_nested_forward_mode()
        values, vectors = ctx.saved_tensors
        inner = vectors.mH @ sym(tangents[0]) @ vectors
        return inner.diagonal(dim1=-2, dim2=-1).real, vectors @ (inner * _inverse_gaps(values))

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor) -> Any:
        return Eigh.apply(x.movedim(in_dims[0], 0)), (0, 0)

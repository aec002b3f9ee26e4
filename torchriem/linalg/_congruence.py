"""W^H X W for symmetric X, with a fused backward."""

from typing import Any

import torch
from torch import Tensor

from torchriem._runtime import (
    backward_is_differentiated,
    cache_signature,
    is_recording,
    is_transformed,
    without_autocast,
)
from torchriem.linalg import _kernel, _primitives, _twins


@cache_signature
class _Congruence(torch.autograd.Function):
    """W^T X W, and X W as a constant: the gradient in W then needs one product, not three."""

    @staticmethod
    def forward(x: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        product = x.new_empty((*x.shape[:-1], w.shape[-1]))
        return _primitives.congruence(x, w, product), product

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(output[1])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs, output[1])

    @staticmethod
    @without_autocast
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor | None]:
        gradient, in_x, in_w = gradients[0], None, None
        if gradient is None:
            return None, None
        x, w, product = ctx.saved_tensors
        if ctx.needs_input_grad[0]:
            in_x = congruence(gradient, w.mT, symmetric=False)
        if ctx.needs_input_grad[1] and backward_is_differentiated():
            in_w = (x @ w @ gradient.mT + x.mT @ w @ gradient).sum_to_size(w.shape)
        elif ctx.needs_input_grad[1]:
            in_w = _primitives.congruence_gradient(product, gradient)
        return in_x, in_w


def congruence(x: Tensor, w: Tensor, *, symmetric: bool = True) -> Tensor:
    """W^H X W for X (..., n, n) and W (..., n, m), whose batch axes broadcast."""
    if is_recording() or is_transformed() or w.ndim > 2 or not _kernel.accepts(x, w):
        return _twins.congruence(x, w)
    if not (torch.is_grad_enabled() and (x.requires_grad or w.requires_grad)):
        return _primitives.congruence(x, w)
    return _Congruence.apply(x, w)[0] if symmetric else _twins.congruence(x, w)

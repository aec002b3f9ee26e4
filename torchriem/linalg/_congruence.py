"""W^H X W for symmetric X, with a fused backward."""

from typing import Any

import torch
from torch import Tensor

from torchriem._runtime import (
    backward_is_differentiated,
    beneath_vmap,
    cache_signature,
    is_recording,
    is_transformed,
    never_compiled,
    without_autocast,
)
from torchriem.linalg import _kernel


@without_autocast
def plain_congruence(x: Tensor, w: Tensor) -> Tensor:
    if w.ndim > 2:
        return w.mH @ (x @ w)
    # With one W both products fold into single large ones.
    return ((x @ w).mT @ w.conj()).mT.contiguous()


def kernel_congruence(x: Tensor, w: Tensor, product: Tensor | None = None) -> Tensor:
    """For one W, and tensors that the kernel accepts. X W goes to `product`, if given."""
    out = x.new_empty((*x.shape[:-2], w.shape[1], w.shape[1]))
    _kernel.call_eagerly("congruence", x, x=x, w=w, out=out, product=product)
    return out


def kernel_gradient_in_w(product: Tensor, gradient: Tensor, of_each: bool = False) -> Tensor:
    out = product.new_empty((len(product),) * of_each + product.shape[-2:])
    _kernel.call_eagerly(
        "congruence_gradient", product, product=product, gradient=gradient, out=out, of_each=of_each
    )
    return out


@never_compiled
def _value(x: Tensor, w: Tensor, product: Tensor | None = None) -> Tensor:
    return kernel_congruence(x, w, product) if _kernel.accepts(x, w) else plain_congruence(x, w)


def _gradient_in_w(product: Tensor, gradient: Tensor) -> Tensor:
    """The batch sum of (X W)(G + G^T), for symmetric X."""
    if _kernel.accepts(product, gradient):
        return kernel_gradient_in_w(product, gradient)
    return (product @ (gradient + gradient.mT)).sum_to_size(product.shape[-2:])


@cache_signature
class _Congruence(torch.autograd.Function):
    """W^T X W, and X W as a constant: the gradient in W then needs one product, not three.

    W is one matrix, or views of one matrix along X's first axis, which each get a gradient.
    """

    @staticmethod
    def forward(x: Tensor, w: Tensor) -> tuple[Tensor, Tensor]:
        product = x.new_empty((*x.shape[:-1], w.shape[-1]))
        return _value(x, w if w.ndim == 2 else w[0], product), product

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(output[1])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs, output[1])

    @staticmethod
    @never_compiled
    @without_autocast
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor | None]:
        gradient, in_x, in_w = gradients[0], None, None
        if gradient is None:
            return None, None
        x, w, product = ctx.saved_tensors
        if backward_is_differentiated():
            each = w if w.ndim == 2 else w[(slice(None), *[None] * (x.ndim - 3))]
            in_w = x @ each @ gradient.mT + x.mT @ each @ gradient
            return each @ gradient @ each.mT, in_w.sum_to_size(each.shape).view(w.shape)
        if ctx.needs_input_grad[0]:
            in_x = _value(gradient, (w if w.ndim == 2 else w[0]).mT)
        if ctx.needs_input_grad[1] and w.ndim == 2:
            in_w = _gradient_in_w(product, gradient)
        elif ctx.needs_input_grad[1]:
            in_w = (product @ (gradient + gradient.mT)).view(len(w), -1, *w.shape[1:])
            in_w = in_w[:, 0] if in_w.shape[1] == 1 else in_w.sum(1)
        return in_x, in_w


def suits_congruence(x: Tensor, w: Tensor) -> bool:
    """The kernel shares out whole matrices, so a few large ones are better left to BLAS."""
    n = x.shape[-1]
    if not (x.shape[-2] == n == w.shape[-2] and w.numel() and _kernel.accepts(x, w)):
        return False
    return n <= 128 or x.numel() >= 4 * torch.get_num_threads() * n * n


def _of_views(x: Tensor, w: Tensor) -> Tensor | None:
    """Per-example gradients give each example its own view of the one weight."""
    if w.ndim == 3 and w.stride(0) == 0 and suits_congruence(x, w) and not is_transformed():
        return _Congruence.apply(x, w)[0]
    return None


def congruence(x: Tensor, w: Tensor) -> Tensor:
    """W^H X W for X (..., n, n) and W (..., n, m), whose batch axes broadcast."""
    if is_recording() or w.ndim != 2:
        return plain_congruence(x, w)
    if is_transformed() or not suits_congruence(x, w):
        result = beneath_vmap(_of_views, x, w)
        return plain_congruence(x, w) if result is None else result
    if torch.is_grad_enabled() and (x.requires_grad or w.requires_grad):
        return _Congruence.apply(x, w)[0]
    return _value(x, w)

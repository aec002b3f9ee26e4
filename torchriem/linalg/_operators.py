"""The kernel as torch.library operators, which is what compiled and exported graphs hold.

Their names and schemas are stored in users' exported programs, so they must not change.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchriem._runtime import honouring_conjugates
from torchriem.linalg import _eigenpairs, _spectral
from torchriem.linalg._autograd import Derivative, eigh_gradient
from torchriem.linalg._scalar_functions import BY_NAME


def _dense(x: Tensor) -> Tensor:
    return x.resolve_conj().contiguous()


def _fake_eigenpairs(x: Tensor) -> tuple[Tensor, Tensor]:
    return x.real.new_empty(x.shape[:-1]), x.new_empty(x.shape)


@torch.library.custom_op("torchriem::eigh", mutates_args=())
@honouring_conjugates
def eigh(x: Tensor) -> tuple[Tensor, Tensor]:
    values, rows = _spectral.checked_eigenpairs(x, "eigh", as_torch=True)
    return _dense(values), _dense(rows.mH)


@torch.library.custom_op("torchriem::matrix_function", mutates_args=())
@honouring_conjugates
def matrix_function(
    x: Tensor, name: str, parameters: Sequence[float]
) -> tuple[Tensor, Tensor, Tensor]:
    result, values, rows = _spectral.evaluate_unless_identity(x, BY_NAME[name](*parameters))
    return _dense(result), _dense(values), _dense(rows)


@torch.library.custom_op("torchriem::matrix_function_derivative", mutates_args=())
@honouring_conjugates
def derivative(
    x: Tensor,
    direction: Tensor,
    values: Tensor,
    rows: Tensor,
    name: str,
    parameters: Sequence[float],
) -> Tensor:
    return _dense(_eigenpairs.derivative(direction, values, rows, BY_NAME[name](*parameters)))


eigh.register_fake(_fake_eigenpairs)
matrix_function.register_fake(lambda x, *_: (x.new_empty(x.shape), *_fake_eigenpairs(x)))
derivative.register_fake(lambda x, *_: x.new_empty(x.shape))


def _save_function(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
    x, *ctx.identity = inputs
    ctx.mark_non_differentiable(*output[1:])
    ctx.save_for_backward(x, *output[1:])


def _function_backward(ctx: Any, gradient: Tensor, *_: Tensor) -> tuple[Tensor, None, None]:
    x, values, rows = ctx.saved_tensors
    return derivative(x, gradient, values, rows, *ctx.identity), None, None


def _save_derivative(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    *tensors, name, parameters = inputs
    ctx.function = BY_NAME[name](*parameters)
    ctx.save_for_backward(*tensors)


eigh.register_autograd(
    lambda ctx, *gradients: eigh_gradient(*ctx.saved_tensors, *gradients),
    setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*output),
)
matrix_function.register_autograd(_function_backward, setup_context=_save_function)
derivative.register_autograd(
    lambda ctx, gradient: (*Derivative.backward(ctx, gradient), None),
    setup_context=_save_derivative,
)
eigh.register_vmap(lambda info, axes, x: (eigh(x.movedim(axes[0], 0)), (0, 0)))
matrix_function.register_vmap(
    lambda info, axes, x, *identity: (matrix_function(x.movedim(axes[0], 0), *identity), (0, 0, 0))
)

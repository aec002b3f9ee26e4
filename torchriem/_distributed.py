"""Sums over the ranks of a process group."""

import functools
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

if dist.is_available():
    # Torch imports this on first need. If a group exists by then, the module's default arguments
    # hold on to it for good, and its threads outlive `destroy_process_group`.
    import torch.distributed.nn


class _AllReduce(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, group: Any) -> Tensor:
        total = x.resolve_conj().clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=group)
        return total

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Any], output: Tensor) -> None:
        ctx.group = inputs[1]

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return _AllReduce.apply(gradients[0], ctx.group), None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return _AllReduce.apply(tangents[0], ctx.group)

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor, group: Any) -> tuple[Tensor, int]:
        return _AllReduce.apply(x.movedim(in_dims[0], 0), group), 0


def total(group: Any, x: Tensor) -> Tensor:
    """The differentiable sum of x over the ranks; x itself where there is no group."""
    return x if group is None else _AllReduce.apply(x, group)


def total_over(group: Any) -> Callable[[Tensor], Tensor] | None:
    return None if group is None else functools.partial(total, group)


def checked_total(check: Callable[[], None], weight: Tensor, group: Any, caller: str) -> Tensor:
    """The weight over all ranks. If `check` raises on one, all raise, so none is left waiting."""
    try:
        check()
    except ValueError:
        total(group, torch.full_like(weight, torch.nan))
        raise
    weight = total(group, weight)
    if group is not None and weight.isnan().any():
        raise ValueError(f"{caller}: another rank was given bad input; its error names the sample")
    return weight


def totals(group: Any, scalars: Tensor, arrays: Tensor) -> tuple[Tensor, Tensor]:
    """`total` of real (P,) and of (P, ...), in one message."""
    if group is None:
        return scalars, arrays
    packed = total(group, torch.cat([scalars[:, None], arrays.reshape(len(scalars), -1)], 1))
    return packed[:, 0].real, packed[:, 1:].reshape(arrays.shape)


def first_offered(group: Any, x: Tensor, offered: Tensor) -> Tensor:
    """For each row of x, that of the lowest rank whose mask `offered` (P,) holds."""
    if group is None:
        return x
    rank = dist.get_rank(group)
    offers = offered.new_zeros((dist.get_world_size(group), len(x)), dtype=torch.int32)
    offers[rank] = offered
    chosen = total(group, offers).argmax(0) == rank
    return total(group, x * chosen.view(-1, *[1] * (x.ndim - 1)))

"""Gives a call that activation checkpointing repeats the running statistics that it first read."""

import collections
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchriem._runtime import is_transformed
from torchriem._torch_private import (
    autograd_clock,
    is_in_backward,
    may_be_checkpointed,
    running_node,
)

_MOST_CALLS = 64
# A device may not repeat the layers in front bit for bit.
_LARGEST_GAP = 1e-3


@dataclass
class _Call:
    labels: Tensor
    total: Tensor  # of the batch, by which it is recognised
    clock: int
    state: Any
    repeated_by: object = None


# Beside the layers, so that copies and pickles hold none of it.
_CALLS: weakref.WeakKeyDictionary[nn.Module, collections.deque[_Call]] = weakref.WeakKeyDictionary()


def as_first_read[State](
    layer: nn.Module, x: Tensor, labels: Tensor, read: Callable[[], State]
) -> State:
    """`read()`, or in a repeated call what that gave for this batch. It must return copies."""
    if is_transformed():
        return read()
    if is_in_backward():
        return _first_call(layer, x.detach().sum(0), labels).state
    state = read()
    if may_be_checkpointed():
        calls = _CALLS.setdefault(layer, collections.deque(maxlen=_MOST_CALLS))
        calls.append(_Call(labels.clone(), x.detach().sum(0), autograd_clock(), state))
    return state


def _first_call(layer: nn.Module, total: Tensor, labels: Tensor) -> _Call:
    calls = [
        call
        for call in _CALLS.get(layer, ())
        if call.total.device == total.device and torch.equal(call.labels, labels)
    ]
    gaps = [float((call.total - total).abs().max() / total.abs().max()) for call in calls]
    least = min([*gaps, _LARGEST_GAP])
    calls = [call for call, gap in zip(calls, gaps, strict=True) if gap == least]
    node = running_node()
    if node is not None:  # one batch may have come several times
        _, number, is_reentrant = node
        before = [call for call in calls if call.clock <= number]
        # A checkpoint inside a repeated one is newer than every call.
        calls = (calls[len(before) :][:1] if is_reentrant else []) or before[-1:]
    if len(calls) != 1 or (node is not None and calls[0].repeated_by == node):
        raise RuntimeError(
            f"{type(layer).__name__} cannot tell which call activation checkpointing is repeating. "
            f"It must be among the last {_MOST_CALLS}, with the same input, and that only once in "
            "a checkpoint; or else checkpoint the layers around it"
        )
    calls[0].repeated_by = node
    return calls[0]

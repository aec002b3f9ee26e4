"""Only the noisy steps may carry the data into a model."""

import copy
import warnings
import weakref
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchriem._runtime import seeded
from torchriem.models.internal import SignalNetwork
from torchriem.optim.internal import Tensors
from torchriem.privacy._gradients import Loss

_ROWS, _TRIES = 4, 8
_FORGETFUL = weakref.WeakSet[nn.Module]()


def fix_units(model: nn.Module) -> None:
    """Open units become 1, as the private steps take them, so that no later batch sets them."""
    for name, layer in model.named_modules():
        if not isinstance(layer, SignalNetwork):
            continue
        if layer._has_measured_units():
            raise ValueError(
                f"{name or 'the model'} ({type(layer).__name__}) has measured its units on a "
                "batch, without noise. State public ones with its set_units"
            )
        if not (layer.units > 0).all():
            layer.set_units(torch.where(layer.units > 0, layer.units, 1))


def _state_after(model: nn.Module, loss: Loss, *batches: Sequence[Tensor]) -> Tensors:
    """What a copy of the model holds after these batches, and its loss on the last."""
    own = vars(model)
    # deepcopy refuses results of a graph, which weight_norm keeps as attributes.
    kept = (x for layer in model.modules() for x in vars(layer).values() if isinstance(x, Tensor))
    memo = {id(x): x.detach().clone() for x in kept if not x.is_leaf}
    # The copy takes the model's place, since a loss may reach that by its own name.
    object.__setattr__(model, "__dict__", vars(copy.deepcopy(model, memo)))
    try:
        with seeded(0, batches[0][0].device), warnings.catch_warnings(action="ignore"):
            values = [loss(model.train(), *(part.clone() for part in batch)) for batch in batches]
        state: Tensors = dict([*model.named_buffers(), *model.named_parameters()])
        return state | {"an attribute": values[-1]}
    finally:
        object.__setattr__(model, "__dict__", own)


def _differs(x: Tensor, other: Tensor) -> bool:
    x, other = x.detach().to_dense(), other.detach().to_dense()
    return x.shape != other.shape or not torch.allclose(x, other, 1e-5, 0, equal_nan=True)


def _remembered(model: nn.Module, loss: Loss, data: Sequence[Tensor], turn: int) -> list[str]:
    """What differs between copies that were shown different batches."""
    rows = [(turn * _ROWS + k) % len(data[0]) for k in range(_ROWS)]
    first, last = [part[rows] for part in data], [part[[~k for k in rows]] for part in data]
    if turn % 2 == 0:  # so that even like rows differ; a model on a sphere may refuse these
        last = [x / 2 if x.is_floating_point() or x.is_complex() else x for x in last]
    one, again, other = (_state_after(model, loss, batch, first) for batch in (first, first, last))
    # What does not even repeat has another generator, which a step refuses.
    steady = [name for name, x in one.items() if not _differs(x, again[name])]
    return [name for name in steady if name not in other or _differs(one[name], other[name])]


def require_public_state(model: nn.Module, loss: Loss, data: Sequence[Tensor]) -> None:
    fix_units(model)
    if model in _FORGETFUL:
        return
    for turn in range(_TRIES):
        try:
            names = _remembered(model, loss, data, turn)
        except Exception as error:  # the user's own code, perhaps on a bad sample
            fault = error
            continue
        if names:
            raise ValueError(
                f"the model's forward pass sets {names[0]} from its batch, without noise, which "
                "differential privacy cannot allow. Set it from public values beforehand, and "
                "let no batch change it"
            )
        _FORGETFUL.add(model)
        return
    warnings.warn(
        f"the model cannot be copied and run ({fault}), so nothing has checked that its forward "
        "pass keeps no statistic of the data",
        stacklevel=3,
    )

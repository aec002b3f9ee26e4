"""The base of the layers that are fitted to data in closed form."""

import copy
import inspect
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchriem._runtime import never_compiled, outside_inference, without_autocast
from torchriem.linalg.internal import as_tensor
from torchriem.nn._batches import Samples, as_samples, take

Sums = dict[str, Tensor]


def arguments_of(module: nn.Module) -> dict[str, Any]:
    """The constructor's arguments that differ from their defaults, read from the attributes."""
    parameters = inspect.signature(type(module)).parameters
    values = {key: getattr(module, key) for key in parameters if hasattr(module, key)}
    return {key: value for key, value in values.items() if value != parameters[key].default}


def checked_weight(weight: Any, count: int) -> Tensor:
    """One weight in double precision for each sample."""
    if not count:
        raise ValueError("fit needs at least one sample")
    if weight is None:
        return torch.ones(count, dtype=torch.float64, device="cpu")
    weight = as_tensor(weight).detach().cpu().double()
    if weight.shape != (count,) or not (weight.min() >= 0 and 0 < weight.sum() < torch.inf):
        raise ValueError(
            f"weight must hold one finite number for each of the {count} samples, none negative "
            "and not all zero"
        )
    return weight


def weighted_sum(x: Tensor, weight: Tensor) -> Tensor:
    return torch.tensordot(weight.to(x), x, 1)


class Layer(nn.Module):
    """Prints the arguments that it was built with."""

    def extra_repr(self) -> str:
        arguments = arguments_of(self).items()
        return ", ".join(f"{k}={v!r}" for k, v in arguments if not isinstance(v, nn.Module))


class Step(Layer):
    """A layer whose tensors get their sizes and values from `fit`, or from `load_state_dict`.

    If its fit needs only sums over the samples, it has `sums(x, y, weight)`, which gives them for
    a batch, and `finish(total)`, which takes their total. Call both until `is_fitted`.
    """

    adapts = False

    def __init__(self, *buffers: str) -> None:
        """The first buffer is empty for as long as the step is not fitted."""
        super().__init__()
        for name in buffers:
            self.register_buffer(name, torch.empty(0, device="cpu"))

    @property
    def is_fitted(self) -> bool:
        return bool(next(self.buffers()).numel())

    def _require_fitted(self) -> None:
        if not self.is_fitted:
            raise ValueError(f"{type(self).__name__} is not fitted: call fit(x) first")

    def _require_shape(self, x: Tensor, shape: tuple[int, ...], skipped: int = 0) -> None:
        """Check a sample's shape but for its last `skipped` axes, as broadcasting hides errors."""
        self._require_fitted()
        end = x.ndim - skipped
        if x.shape[max(0, end - len(shape)) : end] != shape:
            raise ValueError(
                f"{type(self).__name__} was fitted on samples of another shape: it needs the axes "
                f"{tuple(shape)}, and gets {tuple(x.shape)}"
            )

    def _store(self, **values: Tensor) -> None:
        for name, value in values.items():
            (value,) = outside_inference([value.detach().contiguous()])
            is_parameter = name in self._parameters
            with torch.inference_mode(False):
                setattr(self, name, nn.Parameter(value) if is_parameter else value)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any) -> None:
        for name, current in [*self._parameters.items(), *self._buffers.items()]:
            stored = state_dict.get(prefix + name)
            if current is not None and stored is not None and current.shape != stored.shape:
                self._store(**{name: stored.to(current.device, copy=True)})
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _fit(self, x: Samples, y: Any, weight: Tensor) -> None:
        self.finish(self.sums(x, y, weight))  # type: ignore[operator]

    @never_compiled
    @without_autocast
    @torch.no_grad()
    def fit(self, x: Samples, y: Any = None, *, weight: Any = None) -> Self:
        """Fit to the samples along axis 0, each with its `weight`, and return this step."""
        x = as_samples(x)
        y = None if y is None else as_tensor(y)
        if y is not None and len(y) != len(x):
            raise ValueError(f"fit got {len(x)} samples, and {len(y)} labels")
        weight = checked_weight(weight, len(x))
        if not weight.all():
            rows = weight.nonzero()[:, 0].numpy()
            x, y, weight = take(x, rows), take(y, rows), take(weight, rows)
        self._fit(x, y, weight)
        if any(values.isnan().any() for values in self.buffers()):
            raise ValueError(f"{type(self).__name__} cannot be fitted on NaN or infinite values")
        return self

    def _adapt(self, x: Samples, weight: Tensor) -> None:
        self._fit(x, None, weight)

    @without_autocast
    @torch.no_grad()
    def adapt(self, x: Samples, weight: Any = None) -> Self:
        """A copy with the statistics of one new domain's samples; itself unless it `adapts`."""
        if not self.adapts or len(x) < 2:
            return self
        self._require_fitted()
        adapted = copy.deepcopy(self)
        adapted._adapt(as_samples(x), checked_weight(weight, len(x)))
        return adapted

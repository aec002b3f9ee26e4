"""What the layers on signals (..., channels, time) check."""

from torch import Tensor

from torchriem._runtime import has_values, peek
from torchriem.linalg.internal import at_least_float32, require_finite


def checked_signals(x: Tensor, caller: str, channels: int | None = None, span: int = 2) -> Tensor:
    """x in a working precision. `span` is the number of time points that the caller needs."""
    if not isinstance(x, Tensor):
        raise TypeError(f"{caller} takes a torch.Tensor, not {type(x).__name__}")
    if x.ndim < 2 or channels not in (None, x.shape[-2]):
        wanted = "channels" if channels is None else f"{channels} channels"
        raise ValueError(f"{caller} takes signals (..., {wanted}, time), not {tuple(x.shape)}")
    if x.shape[-1] < span:
        raise ValueError(
            f"{caller} needs trials of at least {span} time points, and these have {x.shape[-1]}"
        )
    x = at_least_float32(x)
    if has_values(x):
        with peek(x) as values:
            if not values.sum().isfinite():
                require_finite(values, caller, noun="signal")
    return x


def real_signals(x: Tensor, caller: str, channels: int | None = None, span: int = 2) -> Tensor:
    x = checked_signals(x, caller, channels, span)
    if x.is_complex():
        raise ValueError(f"{caller} takes real signals, and these are complex")
    return x


def without_offset(x: Tensor) -> Tensor:
    """Less its mean over time. A constant becomes exactly zero."""
    x = x - x[..., :1]
    return x - x.mean(-1, keepdim=True)

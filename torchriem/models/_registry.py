"""Networks of the user's own, by name."""

from collections.abc import Callable

from torch import nn

REGISTERED: dict[str, Callable[..., nn.Module]] = {}


def register(name: str, build: Callable[..., nn.Module]) -> None:
    """Make `build(sample_shape, outputs, **options)` the model of this name, in this process.

    The estimators, `train` and `load_model` then find it. The library's own names come first.

    Example:
        >>> from torchriem import SPDClassifier, models, nn
        >>> models.register("halving", lambda shape, k: nn.SPDNet((shape[-1], shape[-1] // 2), k))
        >>> SPDClassifier("halving")
        SPDClassifier(model='halving')
    """
    if ":" in name or not callable(build):
        raise ValueError("register takes a name without a colon, and a function that builds it")
    REGISTERED[name] = build

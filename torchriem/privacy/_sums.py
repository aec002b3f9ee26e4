"""The Gaussian mechanism, on sums of what each example gives."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchriem.optim.internal import Tensors
from torchriem.privacy._entropy import Entropy


def noisy_sums(
    terms: Callable[..., Tensors],
    data: Sequence[Tensor],
    like: Tensors,
    clip: float,
    noise_multiplier: float,
    seed: Sequence[int] | None = None,
) -> Tensors:
    """The total of the real tensors `terms(*example)`, which have the public shapes of `like`.

    Each example is seen alone, and its terms are scaled to a joint norm of at most `clip`. So
    adding or removing one moves the total by at most that, whatever `terms` computes.
    """
    total, entropy = {name: torch.zeros_like(x).double() for name, x in like.items()}, Entropy(seed)
    for example in zip(*(part.split(1) for part in data), strict=True):
        try:
            own = {name: x.double() for name, x in terms(*example).items()}
        except ValueError, torch.linalg.LinAlgError:  # an error would betray its example
            continue
        norm = math.hypot(*(torch.linalg.vector_norm(x).item() for x in own.values()))
        if math.isfinite(norm):
            for name, x in total.items():
                x.add_(own[name], alpha=clip / max(norm, clip))
    return {name: x + noise_multiplier * clip * entropy.gaussian(x) for name, x in total.items()}

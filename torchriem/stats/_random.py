"""Seeds, and clouds of points with a known centroid."""

import numpy as np
import torch
from torch import Tensor

from torchriem.manifolds import Manifold


def as_generator(seed: int | torch.Generator | None) -> torch.Generator | None:
    """A CPU generator for a seed; None stands for torch's global one."""
    if seed is None or isinstance(seed, torch.Generator):
        return seed
    # Mixed, so that seed=0 does not replay the numbers that torch.manual_seed(0) gave the data.
    return torch.Generator("cpu").manual_seed(
        int(np.random.SeedSequence(seed).generate_state(1)[0])
    )


def point_cloud(
    centre: Tensor,
    size: int,
    radius: float,
    manifold: Manifold,
    *,
    seed: int | torch.Generator | None = None,
) -> Tensor:
    """Points (size, *centre.shape) within `radius` of `centre`, which is exactly their centroid.

    Tangents have uniform directions and lengths. Their mean is removed, which makes the gradient
    at `centre` vanish, and they are scaled back into the ball if that pushed one out.

    Example:
        >>> import torch
        >>> from torchriem import manifolds, stats
        >>> points = stats.point_cloud(torch.eye(3), 20, 1.0, manifolds.SPD(), seed=0)
        >>> points.shape
        torch.Size([20, 3, 3])
        >>> torch.allclose(stats.karcher_mean(points), torch.eye(3), atol=1e-4)
        True
    """
    if size < 1 or not radius >= 0:
        raise ValueError(f"point_cloud needs size >= 1 and radius >= 0, not {size} and {radius}")
    centre = manifold._working_points(centre)
    manifold._require_points(centre, "point_cloud", "centre")
    generator = as_generator(seed)
    tangents = manifold.tangent_normal(centre.expand(size, *centre.shape), generator=generator)
    norms = manifold.norm(centre, tangents, keepdim=True)
    device = norms.device if generator is None else generator.device
    lengths = torch.rand(norms.shape, dtype=norms.dtype, device=device, generator=generator)
    tangents = tangents * (lengths.to(norms.device) / norms)
    tangents = tangents - tangents.mean(0)
    longest = manifold.norm(centre, tangents, keepdim=True).amax(0)
    return manifold.expmap(centre, tangents * (radius / longest.clamp_min(1)))

"""Real projective space."""

import torch
from torch import Tensor

from torchriem.manifolds._cloud import Cloud
from torchriem.manifolds._grassmann import Grassmann
from torchriem.manifolds._sphere import Sphere, dot


def _facing(x: Tensor, y: Tensor, v: Tensor) -> Tensor:
    """v, negated where y points away from x."""
    return torch.where(dot(x, y) < 0, -v, v)


class Projective(Sphere):
    """Lines through the origin, each written as either of its unit vectors; locally a sphere.

    The distance is arccos |x^T y|.

    Example:
        >>> import torch
        >>> from torchriem.manifolds import Projective
        >>> x, y = torch.tensor([1.0, 0.0]), torch.tensor([0.6, 0.8])
        >>> Projective().dist(x, y), Projective().dist(x, -y)  # y and -y are one line
        (tensor(0.9273), tensor(0.9273))
    """

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return super().logmap(x, _facing(x, y, y))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return _facing(x, y, super().transp(x, y, v))

    def _mean_guess(self, cloud: Cloud) -> Tensor:
        lines = Cloud(cloud.points.unsqueeze(-1), cloud.weights, cloud.group)
        return Grassmann()._mean_guess(lines).squeeze(-1)

    def _representative(self, x: Tensor, cloud: Cloud) -> Tensor:
        return _facing(cloud.anchor(), x, x)

"""Maximum a posteriori pose from landmarks."""

import torch
from torch import Tensor

from torchriem._runtime import in_any_grad_mode
from torchriem.linalg import invsqrtm
from torchriem.linalg.internal import require_finite, require_spd, working_tensor
from torchriem.manifolds import SpecialEuclidean
from torchriem.optim import Solution
from torchriem.optim.internal import Cost, CostModel, Rule, run_to_solution


class _Posterior(CostModel):
    """A likelihood by autograd, plus a Gaussian prior by the curvature formula."""

    def __init__(
        self, likelihood: Cost, manifold: SpecialEuclidean, start: Tensor, prior: Tensor, std: float
    ) -> None:
        self.prior, self.precision = prior.reshape(-1, 1, *prior.shape[-2:]), std**-2
        super().__init__(likelihood, manifold, start)

    def _evaluate(self, frame: Tensor) -> None:
        super()._evaluate(frame)
        log = self.manifold.logmap(frame, self.prior)
        self.cost = self.cost + self._scaled(self.precision * self.inner(log, log) / 2)
        self.descent = self.descent + self._scaled(self.precision * log)
        self.prior_hessian = self.manifold._point_hessians(frame, log).apply

    def hessian(self, u: Tensor) -> Tensor:
        return super().hessian(u) + self._scaled(self.precision * self.prior_hessian(u))


@in_any_grad_mode
@torch.no_grad()
def map_pose(
    landmarks: Tensor,
    observations: Tensor,
    prior: Tensor,
    *,
    prior_std: float = 1.0,
    sensor_covariance: Tensor | None = None,
    translation_weight: float = 1.0,
    init: Tensor | None = None,
    method: Rule = "newton",
    tol: float | None = None,
    max_iter: int | None = None,
) -> Solution:
    """The pose T in SE(n), world to sensor, that minimises

        sum_i r_i^T C^-1 r_i / 2 + dist(T, prior)^2 / (2 prior_std^2),   r_i = y_i - T x_i.

    `landmarks` x and `observations` y are (..., k, n), `prior` is (..., n + 1, n + 1), and the
    `sensor_covariance` C is (..., n, n), by default I. The search starts at `init`, or at
    `prior`. Batch axes are independent problems; the other arguments are those of `minimize`.

    After Ferreira, Xavier, Costeira and Barroso 2008.

    Example:
        >>> import torch
        >>> from torchriem.stats import map_pose
        >>> landmarks = torch.tensor([[1.0, 0.0], [-1.0, 0.0]])
        >>> seen = landmarks + torch.tensor([3.0, 6.0])
        >>> pose = map_pose(landmarks, seen, prior=torch.eye(3)).point
        >>> pose[:2, 2].round(decimals=3)  # two observations of (3, 6) against a prior of (0, 0)
        tensor([2., 4.])
    """
    manifold = SpecialEuclidean(translation_weight)
    landmarks, observations = working_tensor(landmarks), working_tensor(observations)
    prior = manifold._working_points(prior).clone()
    manifold._require_points(prior, "map_pose", "prior")
    n = prior.shape[-1] - 1
    if (
        landmarks.ndim < 2
        or not landmarks.shape[-2:] == observations.shape[-2:]
        or (landmarks.shape[-1] != n)
    ):
        raise ValueError(
            f"landmarks and observations must both be (..., k, {n}), "
            f"not {tuple(landmarks.shape)} and {tuple(observations.shape)}"
        )
    if not prior_std > 0:
        raise ValueError(f"prior_std must be positive, not {prior_std}")
    require_finite(landmarks, "map_pose", 1, "landmark")
    require_finite(observations, "map_pose", 1, "observation")
    landmarks, observations = landmarks.to(prior), observations.to(prior)
    whitener = torch.eye(n, dtype=prior.dtype, device=prior.device)
    if sensor_covariance is not None:
        sensor_covariance = working_tensor(sensor_covariance)
        if sensor_covariance.shape[-2:] != (n, n):
            raise ValueError(f"sensor_covariance must be (..., {n}, {n})")
        require_spd(sensor_covariance, "map_pose", "sensor covariance")
        whitener = invsqrtm(sensor_covariance.to(prior))
    if init is not None:
        init = manifold._working_points(init)
        manifold._require_points(init, "map_pose", "init")
    start = manifold.projx(prior if init is None else init.to(prior))

    def likelihood(pose: Tensor) -> Tensor:
        rotation, translation = manifold.unpack_tensor(pose)
        residuals = observations - landmarks @ rotation.mT - translation.unsqueeze(-2)
        return (residuals @ whitener).square().sum((-2, -1)) / 2

    tensors = (landmarks, observations, prior, whitener, start)
    shape = (*torch.broadcast_shapes(*(x.shape[:-2] for x in tensors)), n + 1, n + 1)
    model = _Posterior(likelihood, manifold, start.expand(shape), prior.expand(shape), prior_std)
    return run_to_solution(model, method, tol, max_iter, "map_pose")

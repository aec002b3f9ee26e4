"""When a problem is finished: at its tolerance, at the rounding floor, or stalled at a kink."""

import numpy as np
import torch
from torch import Tensor

from torchriem.optim._local_model import LocalModel
from torchriem.optim._per_problem import fetch, scaled
from torchriem.optim._state import MAX_BACKTRACKS, State

# A gradient norm within this factor of its measured rounding error cannot be told from zero.
_NOISE_FACTOR = 4
# Within this factor of the tolerance, the estimate of the rounding floor is trusted unmeasured.
FLOOR_REACH = 100
# On a smooth cost, a step far longer than rounding changes the gradient this many times more.
_SMOOTH_GROWTH = 30


def default_tolerance(dtype: torch.dtype) -> float:
    return 1e-10 if torch.finfo(dtype).bits == 64 else 1e-5


def check_limits(tol: float | None, max_iter: int | None) -> None:
    if tol is not None and not tol >= 0:
        raise ValueError(f"tol must not be negative, not {tol}")
    if max_iter is not None and max_iter < 0:
        raise ValueError(f"max_iter must not be negative, not {max_iter}")


class Stopping:
    def __init__(self, model: LocalModel, tol: float | None, max_iter: int, patience: int) -> None:
        self.max_iter, self.patience = max_iter, patience
        self.tol = default_tolerance(model.cost.dtype) if tol is None else tol
        self.floor_suffices = tol is None
        self.eps = torch.finfo(model.cost.dtype).eps
        self.jitters = np.random.default_rng(0)  # one probe alone can miss most of the noise
        self.factor = np.ones(len(model.cost)) if model.factor is None else fetch(model.factor)
        # Another cost has a unit of its own, so its default goal also follows its own slopes.
        self.is_relative = tol is None and not model.is_mean
        unit = self.factor if tol is not None or model.unit is None else fetch(model.unit)
        self.first_goal = self.tol * unit

    def unfinished(self, model: LocalModel, s: State, fresh: np.ndarray) -> np.ndarray:
        if self.is_relative:
            slope = np.minimum(s.unit_slope, s.first_norm)
            s.goal = self.tol * np.fmin(slope, s.unit * s.curvature)
        elif not model.is_mean:  # the caller's tolerance is in the manifold's own metric
            ratio = np.where(s.true_norm > 0, s.norm / s.true_norm, 1)
            s.goal = self.first_goal[s.problem] * ratio
        active = (s.norm > s.goal) & (s.iterations < self.max_iter) & ~s.at_floor
        active &= (s.backtracks < MAX_BACKTRACKS) & ~s.at_kink
        close = active & fresh & (s.norm < FLOOR_REACH * s.goal)
        if self.floor_suffices and close.any():
            s.at_floor = s.at_floor | (close & (s.norm <= fetch(model.rounding_floor())))
        stuck = active & (s.idle >= self.patience)
        if stuck.any():
            self._measure_noise(model, s, stuck)
        return active & ~s.at_floor & ~s.at_kink

    def is_beyond_doubt(self, s: State) -> np.ndarray:
        """Whether the verdict on a finished problem would be the same in any other scaling."""
        return (s.norm <= s.goal) & (not self.is_relative)

    def unresolved(self, model: LocalModel, s: State) -> Tensor:
        """The blocks whose gradient is well above both their own rounding and the tolerance."""
        changes = [model.block_squares(self._jittered(model, s)[2]) for _ in range(3)]
        slopes = model.block_squares(s.descent).sqrt()
        is_clear = slopes > _SMOOTH_GROWTH * torch.stack(changes).amax(0).sqrt()
        return is_clear & (scaled(1 / (self.tol * s.unit * s.curvature), slopes) > FLOOR_REACH)

    def _jittered(self, model: LocalModel, s: State) -> tuple[LocalModel, Tensor, Tensor]:
        """The model a rounding error away, that error, and what it changes in the gradient."""
        signs = self.jitters.choice([-self.eps, self.eps], s.frame.shape[1:])
        shift = s.frame * torch.from_numpy(signs).to(s.frame.dtype).to(s.frame.device)
        probe = model.at(s.frame + shift)
        return probe, shift, probe.carry(probe.descent - s.descent)

    def _measure_noise(self, model: LocalModel, s: State, stuck: np.ndarray) -> None:
        """Evaluate again a rounding error away: what changes is what rounding decides."""
        probe, shift, change = self._jittered(model, s)
        noise = np.sqrt(probe.product(change, change)) + fetch(probe.rounding_floor())
        is_lost = is_small = stuck & (s.norm <= _NOISE_FACTOR * noise)
        if self.is_relative:  # a start at the solution has no slope to be small against
            is_small = is_lost | stuck & (
                s.norm <= self.tol * np.minimum(s.unit_slope, s.unit * s.curvature)
            )
            is_small = is_small | stuck & self._is_cornered(s)
        if not model.is_mean and is_small.any():
            # At a kink the probe sees a jump, which is no rounding and does not grow with the step.
            blur = np.sqrt(np.abs(probe.product(shift, shift)))
            jump = np.fmax(noise, s.norm)
            is_smooth = _outgrows(model, s, jump, is_small, blur / self.eps**0.5)
            # Near zero a point has no size to go by, so the step is one that the cost resolves.
            length = 100 * self.eps * np.abs(s.cost) / s.norm
            is_small = is_smooth | _outgrows(model, s, jump, is_small & ~is_smooth, length)
            s.at_kink = s.at_kink | (is_lost & ~is_small)
        s.at_floor = s.at_floor | is_small
        cost_noise = np.abs(fetch(probe.cost) - s.cost)
        if model.is_mean:
            cost_noise += noise * np.sqrt(2 * s.cost)
        s.cost_noise = np.where(stuck, np.fmax(s.cost_noise, 10 * cost_noise), s.cost_noise)
        s.idle = np.where(stuck, -self.patience, s.idle)

    def _is_cornered(self, s: State) -> np.ndarray:
        """Whether the line search fails, and the line's minimum is a few rounding errors away."""
        frame, descent = (x.abs().reshape(len(x), -1) for x in (s.frame, s.descent))
        least_step = self.eps * fetch((frame * descent).sum(1) / descent.square().sum(1))
        is_near = 1 / s.curvature <= 2 * _NOISE_FACTOR * least_step
        return is_near & (s.backtracks >= MAX_BACKTRACKS // 2)


def _outgrows(
    model: LocalModel, s: State, noise: np.ndarray, which: np.ndarray, length: np.ndarray
) -> np.ndarray:
    """Whether a step this long, or as long as the cost allows, changes the gradient more."""
    growth = np.full(len(which), np.nan)
    for _ in range(MAX_BACKTRACKS):
        if not which.any():
            break
        if (far := s.model_along(model, which, length / s.norm, s.descent)) is not None:
            change = far.carry(far.descent - s.descent)
            growth = np.where(which, np.sqrt(far.product(change, change)) / noise, growth)
        which, length = which & ~np.isfinite(growth), length / 4
    return growth >= _SMOOTH_GROWTH

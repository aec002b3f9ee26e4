"""The one descent loop, for many problems at once.

Each pass evaluates one trial point a problem, and that evaluation also starts the next step.
Problems accept, backtrack and finish on their own; finished ones are dropped from the batch.
"""

from dataclasses import dataclass, fields
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.linalg import LinAlgError

from torchriem.manifolds.internal import trusting
from torchriem.optim._conjugate_gradient import solve_hessian
from torchriem.optim._local_model import LocalModel
from torchriem.optim._per_problem import add_scaled, choose, fetch, scaled
from torchriem.optim._solution import Report

Rule = Literal["newton", "cg", "gradient", "unit", "lipschitz"]

_ARMIJO = 1e-4
_MAX_BACKTRACKS = 40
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


@dataclass
class _State:
    """The accepted point of each unfinished problem, and the line searched from it."""

    problem: np.ndarray
    frame: Tensor
    descent: Tensor
    direction: Tensor
    cost: np.ndarray
    norm: np.ndarray
    slope: np.ndarray  # of the cost along `direction`
    step: np.ndarray
    stride: np.ndarray  # the length of the last accepted step
    curvature: np.ndarray  # last seen along a line; its inverse is the Barzilai-Borwein step
    cost_noise: np.ndarray
    best_norm: np.ndarray
    goal: np.ndarray  # the gradient norm that counts as converged
    iterations: np.ndarray
    backtracks: np.ndarray
    idle: np.ndarray  # passes without progress
    at_floor: np.ndarray
    at_kink: np.ndarray
    on_newton_line: np.ndarray
    is_degenerate: np.ndarray  # a Hessian on the way was not definite, or its step of no use

    def select(self, keep: np.ndarray) -> _State:
        index = torch.from_numpy(keep).to(self.frame.device)
        values = (getattr(self, field.name) for field in fields(self))
        return _State(*(value[index if isinstance(value, Tensor) else keep] for value in values))


class _Descent:
    def __init__(self, model: LocalModel, rule: Rule, tol: float | None, max_iter: int) -> None:
        self.model, self.rule, self.max_iter = model, rule, max_iter
        self.tol = default_tolerance(model.cost.dtype) if tol is None else tol
        self.floor_suffices = tol is None
        self.eps = torch.finfo(model.cost.dtype).eps
        self.patience = 2 if rule == "newton" else 4
        self.subset: Tensor | None = None
        self.jitters = np.random.default_rng(0)  # one probe alone can miss most of the noise
        cost, norm = self._measure(model)
        count = len(cost)
        self.factor = np.ones(count) if model.factor is None else fetch(model.factor)
        # Another cost has a unit of its own, so its default goal also follows its own slopes.
        self.is_relative = tol is None and not model.is_mean
        self.first_norm = norm
        self.state = _State(
            problem=np.arange(count),
            frame=model.frame,
            descent=model.descent,
            direction=model.descent,
            cost=cost,
            norm=norm,
            slope=np.zeros(count),
            step=np.ones(count),
            stride=np.ones(count),
            curvature=np.ones(count) if model.is_mean else norm,
            cost_noise=100 * self.eps * np.abs(cost),
            best_norm=norm,
            goal=self.tol
            * (self.factor if tol is not None or model.unit is None else fetch(model.unit)),
            iterations=np.zeros(count, int),
            backtracks=np.zeros(count, int),
            idle=np.zeros(count, int),
            at_floor=np.zeros(count, bool),
            at_kink=np.zeros(count, bool),
            on_newton_line=np.zeros(count, bool),
            is_degenerate=np.zeros(count, bool),
        )
        self.last_descent = model.descent
        self.retired: list[_State] = []
        self.log = [(self.state.problem, self.state.iterations, norm)]

    @staticmethod
    def _measure(model: LocalModel) -> tuple[np.ndarray, np.ndarray]:
        return fetch(model.cost), np.sqrt(fetch(model.inner(model.descent, model.descent)))

    def run(self) -> None:
        fresh = np.ones(len(self.state.cost), bool)
        while True:
            active = self._unfinished(fresh)
            if not active.any():
                return
            if (fresh & active).any():
                self._aim(fresh & active)
            if self.model.is_mean and 2 * active.sum() <= len(active):
                self.retired.append(self.state.select(np.flatnonzero(~active)))
                self.state = self.state.select(np.flatnonzero(active))
                self.subset = torch.from_numpy(np.flatnonzero(active)).to(self.state.frame.device)
                active = active[active]
            fresh = self._try_step(active)
            if not self.model.is_mean:
                self._leave_newton_line(active & ~fresh)

    def _unfinished(self, fresh: np.ndarray) -> np.ndarray:
        s = self.state
        if self.is_relative:
            slope = np.minimum(self.factor, self.first_norm)
            s.goal = self.tol * np.fmin(slope, s.curvature)
        active = (s.norm > s.goal) & (s.iterations < self.max_iter) & ~s.at_floor
        active &= (s.backtracks < _MAX_BACKTRACKS) & ~s.at_kink
        close = active & fresh & (s.norm < FLOOR_REACH * s.goal)
        if self.floor_suffices and close.any():
            s.at_floor = s.at_floor | (close & (s.norm <= fetch(self.model.rounding_floor())))
        stuck = active & (s.idle >= self.patience)
        if stuck.any():
            self._measure_noise(stuck)
        return active & ~s.at_floor & ~s.at_kink

    def _measure_noise(self, stuck: np.ndarray) -> None:
        """Evaluate again a rounding error away: what changes is what rounding decides."""
        s = self.state
        signs = self.jitters.choice([-self.eps, self.eps], s.frame.shape[1:])
        jitter = torch.from_numpy(signs).to(s.frame.dtype).to(s.frame.device)
        probe = self.model.at(s.frame + s.frame * jitter)
        change = probe.carry(probe.descent - s.descent)
        noise = np.sqrt(fetch(probe.inner(change, change))) + fetch(probe.rounding_floor())
        is_lost = is_small = stuck & (s.norm <= _NOISE_FACTOR * noise)
        if self.is_relative:  # a start at the solution has no slope to be small against
            is_small = is_lost | stuck & (s.norm <= self.tol * np.minimum(self.factor, s.curvature))
            is_small = is_small | stuck & self._is_cornered()
        if not self.model.is_mean and is_small.any():
            # At a kink the probe sees a jump, which is no rounding and does not grow with the step.
            blur = np.sqrt(np.abs(fetch(probe.inner(s.frame * jitter, s.frame * jitter))))
            jump = np.fmax(noise, s.norm)
            is_smooth = self._outgrows(jump, is_small, blur / self.eps**0.5)
            # Near zero a point has no size to go by, so the step is one that the cost resolves.
            length = 100 * self.eps * np.abs(s.cost) / s.norm
            is_small = is_smooth | self._outgrows(jump, is_small & ~is_smooth, length)
            s.at_kink = s.at_kink | (is_lost & ~is_small)
        s.at_floor = s.at_floor | is_small
        cost_noise = np.abs(fetch(probe.cost) - s.cost)
        if self.model.is_mean:
            cost_noise += noise * np.sqrt(2 * s.cost)
        s.cost_noise = np.where(stuck, np.fmax(s.cost_noise, 10 * cost_noise), s.cost_noise)
        s.idle = np.where(stuck, -self.patience, s.idle)

    def _is_cornered(self) -> np.ndarray:
        """Whether the line search fails, and the line's minimum is a few rounding errors away."""
        s = self.state
        frame, descent = (x.abs().reshape(len(x), -1) for x in (s.frame, s.descent))
        least_step = self.eps * fetch((frame * descent).sum(1) / descent.square().sum(1))
        is_near = 1 / s.curvature <= 2 * _NOISE_FACTOR * least_step
        return is_near & (s.backtracks >= _MAX_BACKTRACKS // 2)

    def _outgrows(self, noise: np.ndarray, which: np.ndarray, length: np.ndarray) -> np.ndarray:
        """Whether a step this long, or as long as the cost allows, changes the gradient more."""
        s, growth = self.state, np.full(len(which), np.nan)
        for _ in range(_MAX_BACKTRACKS):
            if not which.any():
                break
            if (far := self._moved(which, length / s.norm, s.descent)) is not None:
                change = far.carry(far.descent - s.descent)
                growth = np.where(which, np.sqrt(fetch(far.inner(change, change))) / noise, growth)
            which, length = which & ~np.isfinite(growth), length / 4
        return growth >= _SMOOTH_GROWTH

    def _aim(self, which: np.ndarray) -> None:
        """Start a new line for the problems whose accepted point `self.model` is at."""
        s, model = self.state, self.model
        direction, slope, step = model.descent, -(s.norm**2), 1 / s.curvature
        if self.rule == "newton":
            direction, slope, step = self._newton_line(which)
        elif self.rule == "cg":
            direction, slope, step = self._conjugate_line()
        elif self.rule == "unit":
            step = np.ones_like(step)
        elif self.rule == "lipschitz":
            step = 1 / fetch(model.lipschitz())
        s.direction = choose(which, direction, s.direction)
        s.slope, s.step = np.where(which, slope, s.slope), np.where(which, step, s.step)

    def _newton_line(self, which: np.ndarray) -> tuple[Tensor, np.ndarray, np.ndarray]:
        s, model = self.state, self.model
        # A residual of the order of the squared norm keeps convergence quadratic.
        size = s.norm if model.is_mean else s.norm / self.first_norm
        forcing = np.maximum(0.005 * np.minimum(1, size), 0.2 * s.goal / s.norm)
        forcing = np.where(which, np.maximum(forcing, 10 * self.eps), 1)
        # Where the cost is linear no curvature gives a length, so the steps grow while they gain.
        # Other problems may just be badly scaled, and their tiny curvatures are exact.
        may_be_flat = not model.is_mean and s.is_degenerate.any()
        reach = np.where(s.is_degenerate, 2 * s.stride, np.nan) if may_be_flat else None
        direction, indefinite = solve_hessian(model, model.descent, forcing, reach)
        slope, step = -fetch(model.inner(model.descent, direction)), np.ones_like(s.step)
        # For other costs, what was solved before the curvature turned beats the bare gradient.
        fall_back = which & (~(slope < 0) | (indefinite & model.is_mean))
        if fall_back.any():
            direction = choose(fall_back, model.descent, direction)
            slope = np.where(fall_back, -(s.norm**2), slope)
            step = np.where(fall_back, 1 / s.curvature, step)
        s.on_newton_line = np.where(which, ~fall_back, s.on_newton_line)
        s.is_degenerate = s.is_degenerate | (which & indefinite)
        return direction, slope, step

    def _leave_newton_line(self, rejected: np.ndarray) -> None:
        """Turn to the gradient where backtracking cannot bring Newton's step within reach.

        A singular Hessian rounds to a tiny curvature as often as to none, and the step is then
        longer than the gradient's by more than the precision spans.
        """
        s = self.state
        is_vast = -s.slope * self.eps > s.norm**2 / s.curvature
        which = rejected & s.on_newton_line & (is_vast | (s.backtracks >= _MAX_BACKTRACKS))
        if which.any():
            s.direction = choose(which, s.descent, s.direction)
            s.slope = np.where(which, -(s.norm**2), s.slope)
            s.step = np.where(which, 1 / s.curvature, s.step)
            s.backtracks = np.where(which, 0, s.backtracks)
            s.on_newton_line, s.is_degenerate = s.on_newton_line & ~which, s.is_degenerate | which

    def _conjugate_line(self) -> tuple[Tensor, np.ndarray, np.ndarray]:
        """Hestenes and Stiefel's direction, restarted where it does not descend."""
        s, model = self.state, self.model
        before, change = model.carry(s.direction), model.descent - model.carry(self.last_descent)
        beta = -fetch(model.inner(model.descent, change)) / fetch(model.inner(before, change))
        slope = -(s.norm**2) - beta * fetch(model.inner(model.descent, before))
        useful = (s.iterations > 0) & (beta > 0) & np.isfinite(beta) & (slope < -0.01 * s.norm**2)
        direction = add_scaled(model.descent, np.where(useful, beta, 0), before)
        slope = np.where(useful, slope, -(s.norm**2))
        return direction, slope, -slope / (s.curvature * fetch(model.inner(direction, direction)))

    def _moved(self, active: np.ndarray, size: np.ndarray, direction: Tensor) -> LocalModel | None:
        s, model = self.state, self.model
        try:
            step = scaled(np.where(active, size, 0), direction)
            frame = choose(active, model.moved(s.frame, step), s.frame)
            return model.at(frame, self.subset)
        except LinAlgError:  # the step overflowed, or left the cost's domain
            return None

    def _try_step(self, active: np.ndarray) -> np.ndarray:
        """Evaluate each line's trial point, and return which were accepted."""
        s = self.state
        trial = self._moved(active, s.step, s.direction)
        if trial is None:
            s.step, s.backtracks = s.step / 10, s.backtracks + active
            return np.zeros_like(active)
        self.model, self.subset = trial, None
        cost, norm = self._measure(trial)
        carried = trial.carry(s.direction)
        slope = -fetch(trial.inner(trial.descent, carried))
        # Where the cost is flat to rounding, its slopes still show how it changed.
        change = cost - s.cost
        flat = np.abs(change) <= self.eps**0.5 * np.abs(s.cost) + s.cost_noise
        change = np.where(flat, s.step * (s.slope + slope) / 2, change)
        accepted = active & np.isfinite(cost + norm)
        if self.rule not in ("unit", "lipschitz"):
            accepted &= (change <= _ARMIJO * s.step * s.slope) | (flat & (norm <= s.goal))

        bend, size = (slope - s.slope) / s.step, fetch(trial.inner(carried, carried))
        s.stride = np.where(accepted, s.step * np.sqrt(size), s.stride)
        if self.rule == "cg":  # conjugacy needs the line's minimum, so a rough first try is redone
            refine = accepted & (s.backtracks < 4) & (np.abs(slope) > -0.1 * s.slope) & (bend > 0)
            accepted &= ~refine
            s.step = np.where(refine, np.minimum(-s.slope / bend, 10 * s.step), s.step)
        if not accepted.all():
            parabola = -s.slope * s.step / (2 * (change - s.step * s.slope))
            shrink = np.fmin(np.fmax(parabola, 0.1), 0.5)
            s.step = s.step * (np.where(refine, 1, shrink) if self.rule == "cg" else shrink)
        curvature = bend / size
        curvature = np.where(curvature > 0, curvature, s.curvature / 2)
        if trial.is_mean:  # noise must not ask for a step many times the unit one
            curvature = np.maximum(curvature, 0.05)

        progress = accepted & ((norm < 0.9 * s.best_norm) | ~flat)
        s.idle = np.where(progress, 0, s.idle + 1)
        s.best_norm = np.where(progress, norm, s.best_norm)
        s.backtracks = np.where(accepted, 0, s.backtracks + active)
        s.iterations = s.iterations + accepted
        s.curvature = np.where(accepted, curvature, s.curvature)
        s.cost, s.norm = np.where(accepted, cost, s.cost), np.where(accepted, norm, s.norm)
        self.last_descent = s.descent
        s.frame = choose(accepted, trial.frame, s.frame)
        s.descent = choose(accepted, trial.descent, s.descent)
        self.log.append((s.problem, s.iterations, s.norm))
        return accepted

    def finish(self) -> tuple[Tensor, Report]:
        parts = [*self.retired, self.state]
        order = np.argsort(np.concatenate([part.problem for part in parts]))
        frame = self.state.frame
        if self.retired:
            frame = torch.cat([part.frame for part in parts])[torch.from_numpy(order)]
        norm, iterations, at_floor, goal = (
            np.concatenate([getattr(part, name) for part in parts])[order]
            for name in ("norm", "iterations", "at_floor", "goal")
        )
        history = np.tile(norm, (iterations.max() + 1, 1))
        for problems, steps, norms in self.log:
            history[steps, problems] = norms
        converged = (norm <= goal) | (at_floor & self.floor_suffices)
        history, goal = history / self.factor, goal / self.factor
        s = self.state  # only means retire, and their costs are smooth
        stalled = None if self.model.is_mean else s.at_kink | (s.backtracks >= _MAX_BACKTRACKS)
        return frame, Report(converged, iterations, at_floor, history, goal, stalled)


@trusting
@np.errstate(all="ignore")
def descend[Model: LocalModel](
    model: Model, rule: Rule, tol: float | None, max_iter: int | None
) -> tuple[Tensor, Report, Model | None]:
    """The final frames, a report, and the model at those frames if one is at hand.

    With tol None, a gradient norm that only rounding keeps above the default has converged.
    """
    if max_iter is None:
        max_iter = (100 if rule == "newton" else 1000) * (1 if model.is_mean else 5)
    search = _Descent(model, rule, tol, max_iter)
    del model  # its eigenpairs are as large as the data
    search.run()
    frame, report = search.finish()
    return frame, report, search.model if search.model.frame is frame else None  # type: ignore[return-value]

"""The one descent loop, for many problems at once.

Each pass evaluates one trial point a problem, and that evaluation also starts the next step.
Problems accept, backtrack and finish on their own; finished ones are dropped from the batch.
"""

import itertools
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchriem.manifolds.internal import trusting
from torchriem.optim._lbfgs import Memory
from torchriem.optim._lines import (
    conjugate_line,
    leave_newton_line,
    newton_line,
    or_gradient,
    resize_region,
    trust_region_line,
)
from torchriem.optim._local_model import LocalModel
from torchriem.optim._per_problem import choose, fetch
from torchriem.optim._rescaling import Rescaled, curvature_ahead, hold_still, rescale
from torchriem.optim._solution import Report
from torchriem.optim._state import MAX_BACKTRACKS, State
from torchriem.optim._stopping import FLOOR_REACH, Stopping

Rule = Literal["newton", "trust-regions", "lbfgs", "cg", "gradient", "unit", "lipschitz"]
_SECOND_ORDER = ("newton", "trust-regions")

_ARMIJO = 1e-4
# The coordinates' scales are looked at after this many passes, and each time that they triple.
_FIRST_LOOK = 10
_MAX_RESTARTS = 20


class _Descent:
    def __init__(self, model: LocalModel, rule: Rule, tol: float | None, max_iter: int) -> None:
        self.model, self.rule = model, rule
        self.stopping = Stopping(model, tol, max_iter, patience=2 if rule in _SECOND_ORDER else 4)
        self.eps = torch.finfo(model.cost.dtype).eps
        self.subset: Tensor | None = None
        cost, norm = self._measure(model)
        count, true_norm = len(cost), model.true_norm(norm)
        self.state = State(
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
            radius=np.ones(count),
            promise=np.zeros(count),
            cost_noise=100 * self.eps * np.abs(cost),
            best_norm=norm,
            first_norm=norm,
            true_norm=true_norm,
            unit=np.ones(count),
            unit_slope=self.stopping.factor,
            goal=self.stopping.first_goal,
            iterations=np.zeros(count, int),
            backtracks=np.zeros(count, int),
            restarts=np.zeros(count, int),
            idle=np.zeros(count, int),
            has_idled=np.zeros(count, bool),
            at_floor=np.zeros(count, bool),
            at_kink=np.zeros(count, bool),
            on_newton_line=np.zeros(count, bool),
            is_degenerate=np.zeros(count, bool),
        )
        self.last_descent = model.descent
        self.memory = Memory(model) if rule == "lbfgs" else None
        self.retired: list[State] = []
        self.log = [(self.state.problem, self.state.iterations, true_norm)]
        if not model.is_mean:
            self.has_blocks = model.block_squares(model.descent).numel() > count
            self.start, self.first_covector = model.frame, model.lowered(model.descent)

    @staticmethod
    def _measure(model: LocalModel) -> tuple[np.ndarray, np.ndarray]:
        return fetch(model.cost), np.sqrt(model.product(model.descent, model.descent))

    def run(self) -> None:
        fresh = np.ones(len(self.state.cost), bool)
        next_look = _FIRST_LOOK
        for passes in itertools.count():
            active = self.stopping.unfinished(self.model, self.state, fresh)
            if not self.model.is_mean:
                due = active & (self.has_blocks and passes == next_look)
                next_look *= 3 if passes == next_look else 1
                if self._retires(active) or not active.any():
                    due |= ~active & ~self.stopping.is_beyond_doubt(self.state)
                if due.any() and (restarted := self._reconsider(due)).any():
                    fresh = fresh | restarted
                    active = self.stopping.unfinished(self.model, self.state, fresh)
            if not active.any():
                return
            if (fresh & active).any():
                self._aim(fresh & active)
            if self._retires(active):
                self._retire(active)
                active = active[active]
            fresh = self._try_step(active)
            if not self.model.is_mean and not fresh.all():
                leave_newton_line(self.state, active & ~fresh)

    def _reconsider(self, which: np.ndarray) -> np.ndarray:
        """Look for bad scaling, which slows a search or ends it early. Returns what restarts."""
        s, is_second_order = self.state, self.rule in _SECOND_ORDER
        which, anew = which & (s.restarts < _MAX_RESTARTS), np.zeros_like(which)
        if self.model.frame is not s.frame:
            self.model, self.subset = self.model.at(s.frame, self.subset), None
        extent = torch.maximum(s.frame.abs(), self.start[s.problem].abs())
        if self.has_blocks and (found := rescale(self.model, which, extent, is_second_order)):
            anew |= self._restart(*found)
        # Half the restarts are kept back, so that nothing stays held in the end.
        if (
            self.has_blocks
            and (lost := which & s.at_floor & (s.restarts < _MAX_RESTARTS / 2)).any()
        ):
            moving = self.stopping.unresolved(self.model, s)
            if found := hold_still(self.model, lost, moving, s.curvature):
                anew |= self._restart(*found)
        if (met := which & ~anew & (s.norm > 0) & (s.norm <= s.goal)).any():
            curvature = curvature_ahead(self.model, met, s.norm, extent, is_second_order)
            is_far = met & (s.norm > FLOOR_REACH * self.stopping.tol * s.unit * curvature)
            s.update(is_far, unit_slope=s.unit * curvature, restarts=s.restarts + 1)
            anew |= is_far
        return anew

    def _restart(self, model: Rescaled, which: np.ndarray) -> np.ndarray:
        s = self.state
        norm, first = self._measure(model)[1], model.raised(self.first_covector[s.problem])
        unit = np.sqrt(fetch(model.weights.flatten(1).amin(1)))
        zero, no = np.zeros(len(norm), int), np.zeros_like(which)
        s.update(
            which, descent=model.descent, norm=norm, best_norm=norm, radius=norm, stride=norm,
            first_norm=np.sqrt(model.product(first, first)), unit=unit, unit_slope=unit,
            curvature=np.ones_like(norm), restarts=s.restarts + 1, backtracks=zero, idle=zero,
            at_floor=no, at_kink=no, is_degenerate=no,
        )  # fmt: skip
        self.model = model
        if self.rule == "cg":  # conjugacy held in the old metric
            s.direction = choose(which, torch.zeros_like(s.direction), s.direction)
        if self.memory is not None:
            self.memory.forget(model, which)
        return which

    def _retires(self, active: np.ndarray) -> bool:
        return self.model.drops_finished and 2 * int(np.count_nonzero(active)) <= len(active)

    def _retire(self, active: np.ndarray) -> None:
        """Drop the other problems. The model follows when it is next evaluated."""
        keep = np.flatnonzero(active)
        self.retired.append(self.state.select(np.flatnonzero(~active)))
        self.state = self.state.select(keep)
        index = torch.from_numpy(keep).to(self.state.frame.device)
        self.subset = index if self.subset is None else self.subset[index]
        if self.memory is not None:
            self.memory.keep(keep)

    def _aim(self, which: np.ndarray) -> None:
        """Start a new line for the problems whose accepted point `self.model` is at."""
        s, model = self.state, self.model
        direction, slope, step = model.descent, -(s.norm**2), 1 / s.curvature
        if self.rule == "newton":
            direction, slope, step = newton_line(model, s, which)
        elif self.rule == "trust-regions":
            direction, slope, step = trust_region_line(model, s, which)
        elif self.memory is not None:
            self.memory.learn(model, which)
            proposal = self.memory.direction(model, s.curvature)
            direction, slope, step = or_gradient(model, s, which, proposal)
        elif self.rule == "cg":
            direction, slope, step = conjugate_line(model, s, self.last_descent)
        elif self.rule == "unit":
            step = np.ones_like(step)
        elif self.rule == "lipschitz":
            step = 1 / fetch(model.lipschitz())
        s.update(which, direction=direction, slope=slope, step=step)

    def _try_step(self, active: np.ndarray) -> np.ndarray:
        """Evaluate each line's trial point, and return which were accepted."""
        s = self.state
        trial = s.model_along(self.model, active, s.step, s.direction, self.subset)
        if trial is None:
            s.step, s.backtracks = s.step / 10, s.backtracks + active
            return np.zeros_like(active)
        self.model, self.subset = trial, None
        cost, norm = self._measure(trial)
        carried = s.direction if trial.has_ambient_metric else trial.carry(s.direction)
        slope = -trial.product(trial.descent, carried)
        # Where the cost is flat to rounding, its slopes still show how it changed.
        change = cost - s.cost
        flat = np.abs(change) <= self.eps**0.5 * np.abs(s.cost) + s.cost_noise
        change = np.where(flat, s.step * (s.slope + slope) / 2, change)
        accepted = active & np.isfinite(cost + norm)
        if self.rule not in ("unit", "lipschitz"):
            accepted &= (change <= _ARMIJO * s.step * s.slope) | (flat & (norm <= s.goal))

        bend, size = (slope - s.slope) / s.step, trial.product(carried, carried)
        s.stride = np.where(accepted, s.step * np.sqrt(size), s.stride)
        if self.rule == "trust-regions":
            resize_region(s, accepted, -change)
        is_rough: np.ndarray | bool = False
        if self.rule in ("cg", "lbfgs"):
            if self.rule == "cg":  # conjugacy needs the line's minimum, so a rough try is redone
                is_rough = (np.abs(slope) > -0.1 * s.slope) & (bend > 0)
            else:  # Wolfe's condition: a step too short to show the curvature teaches nothing
                is_rough = slope < 0.9 * s.slope
            is_rough &= accepted & (s.backtracks < 4)
            accepted &= ~is_rough
        if not accepted.all():
            parabola = -s.slope * s.step / (2 * (change - s.step * s.slope))
            shorter = s.step * np.fmin(np.fmax(parabola, 0.1), 0.5)
            secant = np.minimum(np.where(bend > 0, -s.slope / bend, np.inf), 10 * s.step)
            s.step = np.where(is_rough, secant, shorter)
        curvature = bend / size
        curvature = np.where(curvature > 0, curvature, s.curvature / 2)
        if trial.is_mean:  # noise must not ask for a step many times the unit one
            curvature = np.maximum(curvature, 0.05)

        progress = accepted & ((norm < 0.9 * s.best_norm) | ~flat)
        s.idle = np.where(progress, 0, s.idle + 1)
        s.best_norm = np.where(progress, norm, s.best_norm)
        s.backtracks, self.last_descent = s.backtracks + active, s.descent
        s.update(
            accepted, frame=trial.frame, descent=trial.descent, cost=cost, norm=norm,
            true_norm=trial.true_norm(norm), curvature=curvature, iterations=s.iterations + 1,
            backtracks=np.zeros(len(cost), int),
        )  # fmt: skip
        self.log.append((s.problem, s.iterations, s.true_norm))
        return accepted

    def finish(self) -> tuple[Tensor, Report]:
        parts = [*self.retired, self.state]
        order = np.argsort(np.concatenate([part.problem for part in parts]))
        frame = self.state.frame
        if self.retired:
            frame = torch.cat([part.frame for part in parts])[torch.from_numpy(order)]
        names = ("norm", "true_norm", "goal", "iterations", "backtracks", "at_floor", "at_kink")
        norm, true_norm, goal, iterations, backtracks, at_floor, at_kink = (
            np.concatenate([getattr(part, name) for part in parts])[order] for name in names
        )
        history = np.tile(true_norm, (iterations.max() + 1, 1))
        for problems, steps, norms in self.log:
            history[steps, problems] = norms
        converged = (norm <= goal) | (at_floor & self.stopping.floor_suffices)
        goal = np.where(norm > 0, goal * (true_norm / norm), goal)
        history, goal = history / self.stopping.factor, goal / self.stopping.factor
        stalled = None if self.model.is_mean else at_kink | (backtracks >= MAX_BACKTRACKS)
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
        max_iter = (100 if rule in _SECOND_ORDER else 1000) * (1 if model.is_mean else 5)
    search = _Descent(model, rule, tol, max_iter)
    del model  # its eigenpairs are as large as the data
    search.run()
    frame, report = search.finish()
    return frame, report, search.model if search.model.frame is frame else None  # type: ignore[return-value]

"""Geodesics x'' = a(x, x') of a space of matrices, by Picard's iteration at Chebyshev's nodes.

The unknown is the acceleration at all nodes at once, so derivatives are those of a fixed point.
"""

import functools
from collections.abc import Callable

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from torchriem.linalg.internal import fixed_point, iterate

Acceleration = Callable[[Tensor, Tensor], Tensor]


@functools.cache
def _tables(count: int) -> tuple[np.ndarray, ...]:
    """The nodes in [0, 1]; what takes values there to their first and second integrals from 0;
    and what takes them to their last two Chebyshev coefficients."""
    nodes = chebyshev.chebpts2(count)
    coefficients = np.linalg.inv(chebyshev.chebvander(nodes, count - 1))
    once, twice = (
        chebyshev.chebval(nodes, chebyshev.chebint(coefficients, order, lbnd=-1, scl=0.5)).T
        for order in (1, 2)
    )
    return (nodes + 1) / 2, once, twice, coefficients[-2:]


class Arc:
    """The geodesic from x that has the first velocity `aim`, or if `is_chord`, ends at x + aim.

    `is_found` says where the iteration settled, and the nodes resolve the curve.
    """

    def __init__(self, acceleration: Acceleration, x: Tensor, aim: Tensor, is_chord: bool) -> None:
        eps = torch.finfo(x.dtype).eps
        self.acceleration, self.is_chord = acceleration, is_chord
        self.x, self.aim = torch.broadcast_tensors(x, aim)
        times, self.once, self.twice, tail = (
            torch.from_numpy(table).to(x.dtype).to(x.device)
            for table in _tables(12 if eps > 1e-10 else 24)
        )
        self.times = times.view(-1, *[1] * self.x.ndim)
        with torch.no_grad():
            step = functools.partial(self._step, x=self.x, aim=self.aim)
            self.solution = iterate(step, torch.zeros_like(self.times * self.x))[0]
            errors = [step(self.solution) - self.solution, torch.tensordot(tail, self.solution, 1)]
            error = torch.cat(errors).abs().amax((0, -2, -1))
            self.is_found = error <= eps**0.75 * self.aim.abs().amax((-2, -1))

    def _path(self, accelerations: Tensor, x: Tensor, aim: Tensor) -> tuple[Tensor, Tensor]:
        drift = torch.tensordot(self.twice, accelerations, 1)
        first = aim - drift[-1] if self.is_chord else aim
        return x + self.times * first + drift, first + torch.tensordot(self.once, accelerations, 1)

    def _step(self, accelerations: Tensor, x: Tensor, aim: Tensor) -> Tensor:
        return self.acceleration(*self._path(accelerations, x, aim))

    def path(self) -> tuple[Tensor, Tensor]:
        """Points and velocities, from the start to the end along axis 0; both differentiable."""
        accelerations = fixed_point(self._step, self.solution, self.x, self.aim)
        return self._path(accelerations, self.x, self.aim)

"""A metric that weighs each coordinate, or each curved factor, by the cost's curvature along it.

Steps and the verdict of convergence then ignore the coordinates' units. The weights equilibrate
the Hessian from random products (Bradley and Murray, "Matrix-free approximate equilibration").
"""

from collections.abc import Callable
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.linalg import LinAlgError

from torchriem.manifolds.internal import Linear
from torchriem.optim._conjugate_gradient import solve_hessian
from torchriem.optim._local_model import LocalModel
from torchriem.optim._per_problem import choose, fetch, scaled

_PROBES = 4
# A round halves the logarithm of the imbalance. The last ones average out the probes' noise.
_POWERS = (1, 1, 1, 1, 1, 1, 1 / 2, 1 / 3)
# Ratios of the largest to the least change of a weight: one that is plainly harmless, one that
# the probes' noise does not explain, and one that is worth a restart.
_EVEN, _SUSPECT, _WORTHWHILE = 8, 30, 100
_WIDEST = 1e24
# A direction with no positive curvature counts as this much softer than those solved before it.
_UNSEEN = 1e-4


class Rescaled(LocalModel):
    """Another model, whose metric is multiplied by a weight in each block."""

    def __init__(self, plain: LocalModel, weights: Tensor) -> None:
        self.plain, self.weights, self.drops_finished = plain, weights, plain.drops_finished
        self.frame, self.cost, self.descent = plain.frame, plain.cost, plain.descent / weights

    def at(self, frame: Tensor, problems: Tensor | None = None) -> Self:
        weights = self.weights if problems is None else self.weights[problems]
        return type(self)(self.plain.at(frame, problems), weights)

    def moved(self, frame: Tensor, step: Tensor) -> Tensor:
        return self.plain.moved(frame, step)

    def inner(self, u: Tensor, v: Tensor) -> Tensor:
        return self.plain.inner(u, v * self.weights)

    def product(self, u: Tensor, v: Tensor) -> np.ndarray:
        return self.plain.product(u, v * self.weights)

    def carry(self, u: Tensor) -> Tensor:
        return self.plain.carry(u)

    def hessian(self, u: Tensor) -> Tensor:
        return self.plain.hessian(u) / self.weights

    def rounding_floor(self) -> Tensor:
        return torch.zeros_like(self.cost)

    def lowered(self, u: Tensor) -> Tensor:
        return self.plain.lowered(u * self.weights)

    def raised(self, covector: Tensor) -> Tensor:
        return self.plain.raised(covector) / self.weights

    def block_squares(self, u: Tensor) -> Tensor:
        return self.plain.block_squares(u * self.weights.sqrt())

    def true_norm(self, norm: np.ndarray) -> np.ndarray:
        plain = self.plain
        return plain.true_norm(np.sqrt(plain.product(plain.descent, plain.descent)))


def _parts(model: LocalModel, blocks: Tensor) -> tuple[LocalModel, Tensor]:
    """The model in its own metric, and the present weights."""
    if isinstance(model, Rescaled):
        return model.plain, model.weights
    return model, torch.ones_like(blocks, dtype=model.cost.dtype)


def _over_blocks(reduce: str, values: Tensor) -> Tensor:
    return getattr(values, reduce)(tuple(range(1, values.ndim)), keepdim=True)


def _spread(ratios: Tensor) -> np.ndarray:
    return fetch(_over_blocks("amax", ratios) / _over_blocks("amin", ratios)).ravel()


def _noise(model: LocalModel, random: np.random.Generator) -> Tensor:
    """The same for every problem, so that none depends on its place in the batch."""
    frame = model.frame
    noise = torch.from_numpy(random.standard_normal(frame.shape[1:]))
    return noise.to(frame.dtype).to(frame.device).expand(frame.shape)


def _sizes(model: LocalModel, extent: Tensor, random: np.random.Generator) -> Tensor:
    """How far each block moves when its coordinates change by about their `extent`."""
    return model.block_squares(model.carry(extent * _noise(model, random))).sqrt()


def _differences(model: LocalModel, sizes: Tensor) -> Linear:
    """Hessian products from gradients alone, by a step that is short beside the blocks' `sizes`,
    and yet resolved in the largest of them."""
    eps, sizes = torch.finfo(sizes.dtype).eps, sizes.flatten(1)
    known = torch.where(sizes > 0, sizes, torch.nan)
    usual = known.nanmedian(1).values.nan_to_num(1)
    short = eps ** (1 / 3) * torch.minimum(known.nan_to_num(torch.inf).amin(1), usual)
    resolved = torch.maximum(eps ** (2 / 3) * usual, 30 * eps * sizes.amax(1))
    length = fetch(torch.maximum(short, resolved))

    def product(u: Tensor) -> Tensor:
        try:
            near = model.at(model.moved(model.frame, scaled(length, u)))
        except LinAlgError:
            return torch.full_like(u, torch.nan)
        return scaled(1 / length, model.carry(model.descent - near.descent))

    return product


def _proposed(weights: Tensor, row_squares: Tensor, slopes: Tensor, power: float) -> Tensor:
    """Weights that bring the rows of the weighted Hessian nearer to unit length."""
    new = weights * row_squares.nan_to_num(1, 1) ** (power / 2)
    is_curved = new > 0
    lightest = _over_blocks("amin", torch.where(is_curved, new, torch.inf))
    # Where the cost is linear, a weight above the slope would hide that slope.
    linear = torch.where(slopes > 0, torch.minimum(slopes, lightest), lightest)
    new = torch.where(is_curved, new, torch.where(lightest.isinf(), weights, linear))
    return torch.maximum(new, _over_blocks("amax", new) / _WIDEST)


def rescale(
    model: LocalModel, which: np.ndarray, extent: Tensor, is_second_order: bool
) -> tuple[Rescaled, np.ndarray] | None:
    """The model under better weights, and the problems among `which` that got them, if any did.

    `extent` holds the size of each coordinate. Only a second-order method differentiates twice.
    """
    plain, before = _parts(model, model.block_squares(model.descent))
    slopes, random = plain.block_squares(plain.descent).sqrt(), np.random.default_rng(0)
    weights, unsettled = before, which
    for turn, power in enumerate(_POWERS):
        roots, squares = weights.sqrt(), torch.zeros_like(weights)
        product: Callable[[Tensor], Tensor] = plain.hessian
        if not is_second_order:
            product = _differences(plain, _sizes(plain, extent, random) * roots)
        for count in range(1, _PROBES + 1):
            probe = plain.carry(_noise(plain, random))
            probe = probe * plain.block_squares(probe).rsqrt().nan_to_num(0, 0) / roots
            squares = squares + plain.block_squares(product(probe) / roots)
            new = _proposed(weights, squares / count, slopes, power)
            spread = _spread(new / weights)
            if turn == 0 and not (unsettled & (spread > _EVEN)).any():
                return None
        if turn == 0:
            unsettled = unsettled & (spread > _SUSPECT)
        weights = choose(unsettled, new, weights)
        unsettled = unsettled & (spread > 2)
        if not unsettled.any():
            break
    changed = which & (_spread(weights / before) > _WORTHWHILE)
    return (Rescaled(plain, choose(changed, weights, before)), changed) if changed.any() else None


def hold_still(
    model: LocalModel, which: np.ndarray, moving: Tensor, curvature: np.ndarray
) -> tuple[Rescaled, np.ndarray] | None:
    """The same, with all but the `moving` blocks too heavy to count, until the next `rescale`.

    The rounding of a large coordinate can drown both the gradient and the gains of the others.
    """
    which = which & (fetch(moving.flatten(1).any(1)) > 0)
    if not which.any():
        return None
    plain, before = _parts(model, moving)
    weights = scaled(
        curvature, torch.where(moving, before, before / torch.finfo(before.dtype).eps ** 2)
    )
    return Rescaled(plain, choose(which, weights, before)), which


def curvature_ahead(
    model: LocalModel, which: np.ndarray, norm: np.ndarray, extent: Tensor, is_second_order: bool
) -> np.ndarray:
    """The gradient's `norm` over the length of a rough Newton step.

    It is far below the last step's curvature where a soft direction is still to be searched.
    """
    of_unit = _differences(model, _sizes(model, extent, np.random.default_rng(0)))

    def estimate(u: Tensor) -> Tensor:
        length = np.sqrt(model.product(u, u))
        return scaled(length, of_unit(scaled(np.where(length > 0, 1 / length, 0), u)))

    target = scaled(np.where(which, 1 / norm, 0), model.descent)
    hessian = None if is_second_order else estimate
    step, indefinite = solve_hessian(model, target, 0.03, hessian=hessian, most=5)
    return np.where(indefinite, _UNSEEN, 1) / np.sqrt(model.product(step, step))

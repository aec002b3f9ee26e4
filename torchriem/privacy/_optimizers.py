"""Differentially private stochastic descent on manifolds."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchriem._runtime import in_any_grad_mode
from torchriem.optim.internal import Tensors
from torchriem.privacy._accounting import Release, calibrate, check_release
from torchriem.privacy._entropy import Entropy
from torchriem.privacy._gradients import ExampleGradients, Loss, count_examples
from torchriem.privacy._ledger import Ledger
from torchriem.privacy._model_state import require_public_state

# Per-example gradients are held for at most this many entries at a time.
_ENTRIES_AT_A_TIME = 1 << 24


class DPRSGD:
    """Riemannian DP-SGD. It draws its own batches, since the guarantee rests on how they are drawn.

    Each `step` takes a Poisson sample, clips every example's gradient, adds tangent Gaussian
    noise of deviation `noise_multiplier * clip`, and divides by the expected batch size.

    Han, Mishra, Jawanpuria and Gao, "Differentially private Riemannian optimization", Machine
    Learning 113(3), 2024, with the clipping of Abadi et al. 2016.

    Args:
        model: updated in place.
        loss: `loss(model, *batch)`, a mean over the batch.
        data: a tuple of tensors with one example in each row.
        lr: the step size, or a function that gives it for step 0, 1, ...
        size: a public number of examples, which need not be exact. By default `len(data[0])`
            is taken as public.
        ledger: is charged for each step before it is taken, and may refuse it.
        noise_seed: makes noise and sampling repeatable, and so not private. For experiments.

    Example:
        >>> import torch
        >>> from torchriem import nn, privacy
        >>> model, data = nn.BiMap(3, 2), (torch.rand(40, 3).diag_embed(),)
        >>> def loss(model, x): return -model(x).square().mean()
        >>> privacy.DPRSGD(model, loss, data, lr=0.1, sample_rate=0.25, noise_multiplier=1.0).step()
        >>> torch.allclose(model.weight.T @ model.weight, torch.eye(2), atol=1e-5)  # still a frame
        True
    """

    def __init__(
        self,
        model: nn.Module,
        loss: Loss,
        data: Sequence[Tensor],
        *,
        lr: float | Callable[[int], float],
        sample_rate: float,
        noise_multiplier: float,
        clip: float = 1.0,
        size: int | None = None,
        ledger: Ledger | None = None,
        noise_seed: int | Sequence[int] | None = None,
    ) -> None:
        check_release(Release(sample_rate, noise_multiplier, 1))
        count = count_examples(data)
        self.size = count if size is None else size
        if not (0 < clip < math.inf and (callable(lr) or lr > 0) and self.size > 0):
            raise ValueError(
                f"clip, lr and size must be positive, not {clip}, {lr} and {self.size}"
            )
        self.lr, self._steps = lr, 0
        self.sample_rate = sample_rate
        self.noise_multiplier = noise_multiplier
        self.clip = clip
        self.ledger, self._data, self._entropy = ledger, data, Entropy(noise_seed)
        self._point = ExampleGradients(model, loss)
        # Clipping bounds an example's influence only at a point of the manifold.
        self._point.project_strays()
        require_public_state(model, loss, data)
        self._most = max(
            1, _ENTRIES_AT_A_TIME // sum(p.numel() for p in self._point.parameters.values())
        )

    def _noisy_mean(
        self,
        clipped: Callable[[list[Tensor], float, int], Tensors],
        rate: float,
        noise: float,
        clip: float,
    ) -> Tensors:
        self._point.require_repeatable([part[:4] for part in self._data])
        if self.ledger is not None:
            self.ledger.spend(rate, noise)
        total = {name: u * (noise * clip) for name, u in self._point.noise(self._entropy).items()}
        sample = self._entropy.poisson_sample(len(self._data[0]), rate)
        # One draw, whatever the data: random layers then leave no trace of it in torch's state.
        seed = int(torch.randint(2**62, (), device="cpu"))
        for indices in sample.split(self._most) if len(sample) else ():
            batch = [part.index_select(0, indices.to(part.device)) for part in self._data]
            for name, u in clipped(batch, clip, seed).items():
                total[name] += u
        return {name: u / (rate * self.size) for name, u in total.items()}

    def _next_rate(self) -> float:
        rate = self.lr(self._steps) if callable(self.lr) else self.lr
        if not 0 <= rate < math.inf:
            raise ValueError(
                f"lr must be finite and not negative, and is {rate} at step {self._steps}"
            )
        return rate

    def _gradients(self, batch: list[Tensor], clip: float, seed: int) -> Tensors:
        each = self._point.euclidean(self._point.parameters, batch, seed)
        return self._point.clipped_sum(each, clip, are_tangents=False)

    @in_any_grad_mode
    def step(self) -> None:
        lr = self._next_rate()
        gradient = self._noisy_mean(
            self._gradients, self.sample_rate, self.noise_multiplier, self.clip
        )
        self._point.descend(gradient, lr)
        self._steps += 1


def svrg_releases(rate: float, noise: float, steps: int, epoch_length: int) -> tuple[Release, ...]:
    """A snapshot gets the noise at which it costs about as much as its epoch's steps."""
    snapshot_noise = noise / (rate * math.sqrt(epoch_length))
    return Release(rate, noise, steps), Release(
        1.0, snapshot_noise, math.ceil(steps / epoch_length)
    )


class DPRSVRG(DPRSGD):
    """Riemannian DP-SVRG, with DPRSGD's arguments.

    Every `epoch_length` steps it releases one noisy mean gradient of all the data, at a snapshot.
    A step adds to that the noisy mean of how its sample's gradients have changed since. Changes
    are small, so they are clipped at `difference_clip`, by default `clip / 4`, and need less noise.
    Both kinds of release are charged; `DPRSVRG.calibrate` finds the noise for a budget.

    After Utpala, Han, Jawanpuria and Mishra, "Improved differentially private Riemannian
    optimization: fast sampling and variance reduction", Transactions on Machine Learning Research.

    Example:
        >>> import torch
        >>> from torchriem import nn, privacy
        >>> model, data = nn.BiMap(3, 2), (torch.rand(40, 3).diag_embed(),)
        >>> def loss(model, x): return -model(x).square().mean()
        >>> settings = {"lr": 0.1, "sample_rate": 0.25, "noise_multiplier": 1.0}
        >>> optimizer = privacy.DPRSVRG(model, loss, data, epoch_length=2, **settings)
        >>> for _ in range(4):
        ...     optimizer.step()
        >>> torch.allclose(model.weight.T @ model.weight, torch.eye(2), atol=1e-5)  # still a frame
        True
    """

    def __init__(
        self,
        model: nn.Module,
        loss: Loss,
        data: Sequence[Tensor],
        *,
        epoch_length: int,
        difference_clip: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(model, loss, data, **options)
        self.epoch_length = epoch_length
        self.difference_clip = self.clip / 4 if difference_clip is None else difference_clip
        if not (epoch_length >= 1 and 0 < self.difference_clip < math.inf):
            raise ValueError("epoch_length and difference_clip must be positive")

    @staticmethod
    def calibrate(
        sample_rate: float, epsilon: float, steps: int, delta: float, epoch_length: int
    ) -> float:
        """`privacy.noise_multiplier` for this optimizer, with its snapshots counted."""
        return calibrate(
            lambda noise: svrg_releases(sample_rate, noise, steps, epoch_length), epsilon, delta
        )

    def _changes(self, batch: list[Tensor], clip: float, seed: int) -> Tensors:
        # With one seed, both points see the same dropout.
        then = self._point.carried_here(
            self._snapshot, self._point.each(self._snapshot, batch, seed)
        )
        now = self._point.each(self._point.parameters, batch, seed)
        return self._point.clipped_sum({name: u - then[name] for name, u in now.items()}, clip)

    @in_any_grad_mode
    def step(self) -> None:
        rate, noise, lr = self.sample_rate, self.noise_multiplier, self._next_rate()
        if self._steps % self.epoch_length == 0:
            snapshot_noise = svrg_releases(rate, noise, 1, self.epoch_length)[1].noise_multiplier
            self._mean = self._noisy_mean(self._gradients, 1.0, snapshot_noise, self.clip)
            self._snapshot = self._point.values()
        change = self._noisy_mean(self._changes, rate, noise, self.difference_clip)
        mean = self._point.carried_here(self._snapshot, self._mean)
        self._point.descend({name: u + mean[name] for name, u in change.items()}, lr)
        self._steps += 1

"""The one training loop. Its state after each epoch decides the rest of the run."""

import abc
import copy
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn
from tqdm import tqdm

from torchriem._errors import BadSampleError
from torchriem._runtime import seeded
from torchriem.nn import LieBatchNorm, SyncSPDBatchNorm
from torchriem.optim import RiemannianAdam, RiemannianSGD
from torchriem.optim.internal import curved_manifold
from torchriem.training._config import Config, TrainingConfig
from torchriem.training._inputs import Examples, Inputs, device_of, outputs_of
from torchriem.training._preprocessing import spread
from torchriem.training._tasks._task import Task

# Targets are classes or have unit variance, so no network that is learning has such a loss.
_DIVERGED_LOSS = 1e6
_SAMPLES_IN_A_LOSS = 100


class DivergenceError(RuntimeError):
    """Training produced numbers that it cannot go on from.

    Example:
        >>> import numpy as np
        >>> from torchriem import SPDRegressor
        >>> from torchriem.training import DivergenceError
        >>> x = np.random.default_rng(0).normal(size=(20, 3, 50))
        >>> try:
        ...     SPDRegressor("tangent", lr=1e9).fit(x, np.arange(20))
        ... except DivergenceError as error:
        ...     print(str(error).partition(":")[0])
        training diverged in epoch 2
    """


def _optimizer(network: nn.Module, config: TrainingConfig) -> torch.optim.Optimizer:
    assert config.lr is not None
    plain = [p for p in network.parameters() if not curved_manifold(p)]
    groups: list[dict[str, Any]] = [
        {"params": [p for p in network.parameters() if curved_manifold(p)]},
        {"params": [p for p in plain if config.decay_biases or p.ndim > 1]},
    ]
    if not config.decay_biases:
        groups.append({"params": [p for p in plain if p.ndim <= 1], "weight_decay": 0})
    if config.optimizer == "sgd":
        return RiemannianSGD(groups, config.lr, momentum=0.9, weight_decay=config.weight_decay or 0)
    return RiemannianAdam(groups, config.lr, weight_decay=config.weight_decay or 0)


def _across_ranks(network: nn.Module) -> nn.Module:
    for name, layer in network.named_modules():
        if getattr(layer, "track_running_stats", False) or isinstance(layer, LieBatchNorm):
            raise ValueError(
                f"{name} ({type(layer).__name__}) would keep other statistics on each rank; use "
                "GroupNorm, LayerNorm or SPDBatchNorm, or train on one process"
            )
    SyncSPDBatchNorm.convert_sync_batchnorm(network)
    wrapper = nn.parallel.DistributedDataParallel
    is_renamed = "forward_sync_buffers" in inspect.signature(wrapper).parameters
    option: dict[str, Any] = {"forward_sync_buffers" if is_renamed else "broadcast_buffers": False}
    return wrapper(network, static_graph=True, **option)


def batches(count: int, size: int, seed: list[int]) -> list[np.ndarray]:
    """A shuffled epoch in nearly equal batches, so that none is left with a single sample."""
    order = np.random.default_rng(seed).permutation(count)
    return np.array_split(order, max(1, min(math.ceil(count / size), count // 2)))


class Learner(abc.ABC):
    """Fits a network in stages, with a record in `history` for each, and can go on from any."""

    def __init__(
        self,
        network: nn.Module,
        task: Task,
        train: Examples,
        validation: Examples | None,
        config: Config,
    ) -> None:
        self.network, self.task, self.train, self.validation = network, task, train, validation
        self.config, self.seed, self.device = config.training, config.seed, device_of(network)
        self.history: list[dict[str, float]] = []

    def state(self) -> dict[str, Any]:
        return {"history": self.history}

    def load_state(self, state: dict[str, Any]) -> None:
        self.history = state["history"]

    def best_epoch(self) -> int:
        return len(self.history)

    def _held_outputs(self, inputs: Inputs) -> Tensor:
        return outputs_of(self.network, inputs)

    def _validation_scores(self) -> dict[str, float]:
        if (held := self.validation) is None:
            return {}
        outputs, score = self._held_outputs(held.inputs), self.task.headline
        total = self.task.losses(outputs, held.targets).double() @ held.weights
        return {
            "validation_loss": float(total / held.weights.sum()),
            f"validation_{score}": self.task.scores(held.truth, outputs)[score],
        }

    def _stage_record(self) -> dict[str, float]:
        """For a learner that meets no losses on its way."""
        some = spread(np.arange(len(self.train.inputs)), _SAMPLES_IN_A_LOSS)
        outputs = outputs_of(self.network, self.train.inputs, some)
        loss = self.task.losses(outputs, self.train.targets[some]).mean().item()
        return {"epoch": len(self.history) + 1, "loss": loss} | self._validation_scores()

    @abc.abstractmethod
    def run(self, after_epoch: Callable[[], None], progress: str | None) -> None: ...


class Loop(Learner):
    """With `distributed`, each rank takes its share of every batch, and all hold the same model."""

    def __init__(
        self,
        network: nn.Module,
        task: Task,
        train: Examples,
        validation: Examples | None,
        config: Config,
        distributed: bool,
    ) -> None:
        super().__init__(network, task, train, validation, config)
        self.rank, self.ranks = (dist.get_rank(), dist.get_world_size()) if distributed else (0, 1)
        self.forward = _across_ranks(network) if distributed else network
        self.optimizer = _optimizer(network, config.training)
        self.best_weights: dict[str, Tensor] | None = None

    def state(self) -> dict[str, Any]:
        return {
            "optimizer": self.optimizer.state_dict(),
            "history": self.history,
            "best": self.best_weights,
        }

    def load_state(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state["optimizer"])
        self.history, self.best_weights = state["history"], state["best"]

    def best_epoch(self) -> int:
        """The epoch whose weights are kept: with early stopping, that of least validation loss."""
        if self.config.patience is None or self.validation is None or not self.history:
            return len(self.history)
        return 1 + int(np.argmin([record["validation_loss"] for record in self.history]))

    def _is_over(self) -> bool:
        waited = len(self.history) - self.best_epoch()
        return len(self.history) == self.config.epochs or waited >= (
            self.config.patience or math.inf
        )

    def _plan(self, epoch: int) -> list[np.ndarray]:
        return batches(len(self.train.inputs), self.config.batch_size, [self.seed, 2, epoch])

    def _outputs(self, places: np.ndarray) -> Tensor:
        return self.forward(self.train.inputs[places].to(self.device))

    def _step(self, batch: np.ndarray) -> Tensor:
        """One update. Returns this rank's part of the batch's loss."""
        share = batch[self.rank :: self.ranks]
        rows, outputs = torch.from_numpy(share), self._outputs(share)
        losses = self.task.losses(outputs, self.train.targets[rows].to(self.device))
        # The weights average to one over the data, so the batch's size normalises the sum.
        loss = losses @ self.train.weights[rows].to(losses) / len(batch)
        self.optimizer.zero_grad()
        (loss * self.ranks).backward()  # DistributedDataParallel averages over the ranks
        self.optimizer.step()
        return loss.detach()

    def _epoch(self, bar: tqdm) -> dict[str, float]:
        epoch, config = len(self.history), self.config
        assert config.epochs and config.manifold_lr and config.lr
        plan, losses = self._plan(epoch), []
        self.forward.train()
        for index, batch in enumerate(plan):
            decay = (1 + math.cos(math.pi * (epoch + index / len(plan)) / config.epochs)) / 2
            for place, group in enumerate(self.optimizer.param_groups):
                group["lr"] = (config.lr if place else config.manifold_lr) * decay
            losses.append(self._step(batch))
            bar.update()
        loss = torch.stack(losses).mean()
        if self.ranks > 1:
            dist.all_reduce(loss)
        record = {"epoch": epoch + 1, "loss": loss.item()}
        if not record["loss"] < _DIVERGED_LOSS:
            raise DivergenceError(f"the loss reached {record['loss']:.3g}")
        if not all(tensor.isfinite().all() for tensor in self.network.state_dict().values()):
            raise DivergenceError("the weights are no longer finite")
        return record | self._validation_scores()

    def run(self, after_epoch: Callable[[], None], progress: str | None) -> None:
        """Train to the end, and leave the network with the weights of `best_epoch`."""
        steps = len(batches(len(self.train.inputs), self.config.batch_size, [0]))
        total, done = steps * (self.config.epochs or 0), steps * len(self.history)
        with tqdm(
            desc=progress, total=total, initial=done, unit="step", disable=not progress
        ) as bar:
            while not self._is_over():
                try:
                    entropy = np.random.default_rng([self.seed, 5, len(self.history), self.rank])
                    with seeded(int(entropy.integers(2**63)), self.device):  # for dropout
                        self.history.append(self._epoch(bar))
                except (BadSampleError, DivergenceError) as error:
                    cause = (
                        error
                        if isinstance(error, DivergenceError)
                        else "a layer's input is no longer finite and definite"
                    )
                    raise DivergenceError(
                        f"training diverged in epoch {len(self.history) + 1}: {cause}. "
                        f"Lower the learning rate, now {self.config.lr:g}"
                    ) from error
                if self.config.patience and self.best_epoch() == len(self.history):
                    self.best_weights = copy.deepcopy(self.network.state_dict())
                bar.set_postfix(self.history[-1], refresh=False)
                after_epoch()
        if self.best_weights is not None:
            self.network.load_state_dict(self.best_weights)
        self.network.eval()

"""The one training loop. Its state after each epoch decides the rest of the run."""

import abc
import copy
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor, nn
from tqdm import tqdm

from torchriem import models
from torchriem._errors import BadSampleError
from torchriem._runtime import seeded
from torchriem._search import Examples, Space
from torchriem.nn import Cast, Pipeline, SyncSPDBatchNorm
from torchriem.nn.internal import (
    adapted,
    domain_weights,
    in_order,
    lengths_of,
    mapped,
    members_of,
    require_support,
    some_of,
    take,
    takes_domains,
)
from torchriem.optim import RiemannianAdam, RiemannianSGD
from torchriem.optim.internal import curved_manifold
from torchriem.training._config import Config, TrainingConfig
from torchriem.training._inputs import cropped, first_tensor, outputs_of
from torchriem.training._tasks._task import Task

# From outputs and targets to a loss for each sample, or to their mean.
Loss = Callable[[Tensor, Tensor], Tensor]
GRADIENT_KEYS = (
    "epochs", "batch_size", "optimizer", "lr", "manifold_lr", "weight_decay", "loss", "patience",
)  # fmt: skip
# Targets are classes or have unit variance, so no network that is learning has such a loss.
_DIVERGED_LOSS = 1e6
_SAMPLES_IN_A_LOSS, _SAMPLES_OF_A_DOMAIN, _MOST_KEPT_ENTRIES = 100, 10, 1 << 28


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


def usable_device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(
            f"the device {name!r} cannot be used: {str(error).splitlines()[0]}"
        ) from None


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


def _casts(network: nn.Module) -> bool:
    """Whether the network takes its input from the CPU to its device by itself."""
    return any(isinstance(layer, Cast) for layer in network.modules())


def _across_ranks(network: nn.Module) -> nn.Module:
    require_support(network, "ranks")
    SyncSPDBatchNorm.convert_sync_batchnorm(network)
    wrapper = nn.parallel.DistributedDataParallel
    is_renamed = "forward_sync_buffers" in inspect.signature(wrapper).parameters
    option: dict[str, Any] = {"forward_sync_buffers" if is_renamed else "broadcast_buffers": False}
    return wrapper(network, static_graph=True, **option)


def batches(count: int, size: int, seed: list[int]) -> list[np.ndarray]:
    """A shuffled epoch in nearly equal batches, so that none is left with a single sample."""
    order = np.random.default_rng(seed).permutation(count)
    return np.array_split(order, max(1, min(math.ceil(count / size), count // 2)))


class Job(NamedTuple):
    network: Any
    task: Task
    train: Examples
    validation: Examples | None
    config: Config
    space: Space
    distributed: bool


class Learner(abc.ABC):
    """Fits a network in stages, with a record in `history` for each, and can go on from any."""

    def __init__(self, job: Job) -> None:
        self.network, self.task, self.train, self.validation, self.config = job[:5]
        self.settings = job.config.training
        self.history: list[dict[str, float]] = []

    def state(self) -> dict[str, Any]:
        return {"history": self.history}

    def load_state(self, state: dict[str, Any]) -> None:
        self.history = state["history"]

    def best_epoch(self) -> int:
        return len(self.history)

    def on_device(self) -> nn.Module:
        """The network, for inputs on the CPU."""
        like = first_tensor(self.network)
        if like.device.type == "cpu" or _casts(self.network):
            return self.network
        return Pipeline(Cast(like.dtype.to_real()).to(like.device), self.network)

    def _losses(self, outputs: Tensor, y: Tensor) -> Tensor:
        return self.task.losses(outputs, y)

    def _outputs_for(self, examples: Examples) -> Tensor:
        """The outputs as in prediction. With adapt, the network is adapted to each domain."""
        network, domains = self.on_device(), examples.domains
        if domains is None:
            return outputs_of(network, examples.x)
        if not self.config.preprocessing.adapt:
            return outputs_of(adapted(network, self.train.x), examples.x, domains)
        parts = [examples.part(rows).x for rows in members_of(domains)]
        return in_order([outputs_of(adapted(network, x), x) for x in parts], members_of(domains))

    def _validation_scores(self) -> dict[str, float]:
        if (held := self.validation) is None:
            return {}
        outputs, score = self._outputs_for(held), self.task.headline
        total = self._losses(outputs, held.y).double() @ held.weight
        return {
            "validation_loss": float(total / held.weight.sum()),
            f"validation_{score}": self.task.scores(self.task.truth_of(held.y), outputs)[score],
        }

    @abc.abstractmethod
    def run(self, after_epoch: Callable[[], None], progress: str | None) -> None: ...


class Solver(Learner):
    """Fits the network in closed form, as one stage."""

    def __init__(self, job: Job, solve: Callable[[], object]) -> None:
        super().__init__(job)
        self.solve = solve

    def run(self, after_epoch: Callable[[], None], progress: str | None) -> None:
        if not self.history:
            self.solve()
            some = self.train.part(some_of(len(self.train), _SAMPLES_IN_A_LOSS))
            loss = self._losses(outputs_of(self.on_device(), some.x), some.y).mean().item()
            self.history.append({"epoch": 1, "loss": loss} | self._validation_scores())
            after_epoch()


class Loop(Learner):
    """With `distributed`, each rank takes its part of every batch, and all hold the same model."""

    def __init__(self, job: Job, loss: Loss | None, by_length: bool = False) -> None:
        """`by_length` batches trials of like length, which loses little when they are cropped."""
        super().__init__(job)
        self.lengths = lengths_of(job.train.x) if by_length else np.zeros(1)
        network, train, config, distributed = job.network, job.train, job.config, job.distributed
        self.rank, self.ranks = (dist.get_rank(), dist.get_world_size()) if distributed else (0, 1)
        self.forward = _across_ranks(network) if distributed else network
        self.optimizer, self.loss = _optimizer(network, config.training), loss
        self.device, self.seed = first_tensor(network).device, config.seed
        self.domains = train.domains if takes_domains(network) else None
        self.casts = _casts(network)
        self.best_weights: dict[str, Tensor] | None = None
        self.summaries = None  # the part of a published network that has no parameters, run once
        is_published = type(network) in vars(models).values()
        if is_published and getattr(network, "_has_summary", False) and not distributed:
            size = len(train) * self._summaries_of(cropped(take(train.x, np.arange(1)))).numel()
            if size <= _MOST_KEPT_ENTRIES:
                self.summaries = mapped(self._summaries_of, train.x)

    @torch.no_grad()
    def _summaries_of(self, x: Tensor) -> Tensor:
        return self.network._summarise(self.network._in_units(x.to(self.device)))

    def _losses(self, outputs: Tensor, y: Tensor) -> Tensor:
        if self.loss is None:
            return super()._losses(outputs, y)
        losses = self.loss(outputs, y.to(outputs) if y.is_floating_point() else y)
        if losses.ndim:
            return losses.reshape(len(y), -1).mean(1)
        if (self.train.weight != self.train.weight[0]).any():
            raise ValueError(
                "with class or sample weights, the loss must give one value for each sample: "
                'pass reduction="none"'
            )
        return losses.expand(len(y))

    def state(self) -> dict[str, Any]:
        optimizer = self.optimizer.state_dict()
        return {"optimizer": optimizer, "history": self.history, "best": self.best_weights}

    def load_state(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state_dict(state["optimizer"])
        self.history, self.best_weights = state["history"], state["best"]

    def best_epoch(self) -> int:
        """The epoch whose weights are kept: with early stopping, that of least validation loss."""
        if self.settings.patience is None or self.validation is None or not self.history:
            return len(self.history)
        return 1 + int(np.argmin([record["validation_loss"] for record in self.history]))

    def _is_over(self) -> bool:
        waited = len(self.history) - self.best_epoch()
        patience = self.settings.patience or math.inf
        return len(self.history) == self.settings.epochs or waited >= patience

    def _plan(self, epoch: int) -> list[np.ndarray]:
        """With domains, a batch is made of a few runs of samples that share one."""
        plan = batches(len(self.train), self.settings.batch_size, [self.seed, 2, epoch])
        if np.ptp(self.lengths):
            order = np.concatenate(plan)
            plan = np.array_split(order[self.lengths[order].argsort(kind="stable")], len(plan))
            return [
                plan[k] for k in np.random.default_rng([self.seed, 7, epoch]).permutation(len(plan))
            ]
        if self.domains is None:
            return plan
        order, runs = np.concatenate(plan), []
        for domain in (order[rows] for rows in members_of(self.domains[order])):
            runs += np.array_split(domain, math.ceil(len(domain) / _SAMPLES_OF_A_DOMAIN))
        shuffled = np.random.default_rng([self.seed, 7, epoch]).permutation(len(runs))
        return np.array_split(np.concatenate([runs[k] for k in shuffled]), len(plan))

    def _outputs(self, rows: np.ndarray) -> Tensor:
        options = {}
        if self.domains is not None:
            options["domains"] = torch.from_numpy(self.domains[rows]).to(self.device)
        if self.summaries is not None:
            return self.network._classify(take(self.summaries, rows), **options)
        x = cropped(take(self.train.x, rows))
        return self.forward(x if self.casts else x.to(self.device), **options)

    def _step(self, batch: np.ndarray) -> Tensor:
        """One update. Returns this rank's part of the batch's loss."""
        rows = batch[self.rank :: self.ranks]
        losses = self._losses(self._outputs(rows), take(self.train.y, rows).to(self.device))
        # The weights average to one over the data, so the batch's size normalises the sum.
        loss = losses @ take(self.train.weight, rows).to(losses) / len(batch)
        self.optimizer.zero_grad()
        (loss * self.ranks).backward()  # DistributedDataParallel averages over the ranks
        self.optimizer.step()
        return loss.detach()

    def _epoch(self, bar: tqdm) -> dict[str, float]:
        epoch, config = len(self.history), self.settings
        assert config.epochs and config.manifold_lr and config.lr
        plan, losses = self._plan(epoch), []
        self.forward.train()
        if hasattr(self.network, "set_epoch"):
            self.network.set_epoch(epoch)
        for index, batch in enumerate(plan):
            decay = (1 + math.cos(math.pi * (epoch + index / len(plan)) / config.epochs)) / 2
            for k, group in enumerate(self.optimizer.param_groups):
                group["lr"] = (config.lr if k else config.manifold_lr) * decay
            losses.append(self._step(batch))
            bar.update()
        loss = torch.stack(losses).mean()
        if self.ranks > 1:
            dist.all_reduce(loss)
        record = {"epoch": epoch + 1, "loss": loss.item()}
        if not record["loss"] < _DIVERGED_LOSS:
            raise DivergenceError(f"the loss reached {record['loss']:.3g}")
        # A flat channel's scale is rightly infinite.
        is_finite = all(tensor.isfinite().all() for tensor in self.network.parameters())
        if not is_finite or any(tensor.isnan().any() for tensor in self.network.buffers()):
            raise DivergenceError("the weights are no longer finite")
        return record | self._validation_scores()

    def run(self, after_epoch: Callable[[], None], progress: str | None) -> None:
        """Train to the end, and leave the network with the weights of `best_epoch`."""
        steps = len(batches(len(self.train), self.settings.batch_size, [0]))
        total, done = steps * (self.settings.epochs or 0), steps * len(self.history)
        with tqdm(
            desc=progress, total=total, initial=done, unit="step", disable=not progress
        ) as bar:
            while not self._is_over():
                try:
                    entropy = np.random.default_rng([self.seed, 5, len(self.history), self.rank])
                    with seeded(int(entropy.integers(2**63)), self.device):  # for dropout
                        self.history.append(self._epoch(bar))
                except (BadSampleError, DivergenceError) as error:
                    bad_input = "a layer's input is no longer finite and definite"
                    cause = error if isinstance(error, DivergenceError) else bad_input
                    raise DivergenceError(
                        f"training diverged in epoch {len(self.history) + 1}: {cause}. "
                        f"Lower the learning rate, now {self.settings.lr:g}"
                    ) from error
                if self.settings.patience and self.best_epoch() == len(self.history):
                    self.best_weights = copy.deepcopy(self.network.state_dict())
                bar.set_postfix(self.history[-1], refresh=False)
                after_epoch()
        if self.best_weights is not None:
            self.network.load_state_dict(self.best_weights)
        if self.domains is not None:  # the statistics for samples that come with no domain
            network, y = self.on_device(), self.train.y
            weight = domain_weights(y, self.domains) if self.config.preprocessing.adapt else None
            network.load_state_dict(adapted(network, self.train.x, weight).state_dict())
        self.network.eval()

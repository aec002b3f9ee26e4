"""The networks on whitened covariances: SPDNet, and a linear head on the tangent space."""

import math
from typing import Any

import numpy as np
import torch
from torch import nn

from torchriem._search import Examples
from torchriem.nn import LogEig, SPDNet, Vectorize
from torchriem.nn.internal import members_of, some_of, take
from torchriem.training._architectures._architecture import (
    NORM_OPTIONS,
    Architecture,
    Shape,
    changed_keys,
)
from torchriem.training._config import Config, ModelConfig, ModelRunConfig, TrainingConfig
from torchriem.training._inputs import log_features
from torchriem.training._loop import GRADIENT_KEYS, Job, Learner, Solver, usable_device
from torchriem.training._validation import Validation, best_linear_head

_SMALLEST_OUTPUT, _LARGEST_OUTPUT = 14, 32
# Keeping every dimension is tried while n^3 times the samples, up to ten batches, is below this.
_AFFORDABLE, _TEN_BATCHES, _OTHERWISE = 2e9, 640, 64
_TRIAL_STEPS = 300
# A BiMap that selects fits noise too, so its head needs this many times the linear one's decay.
_NARROW_DECAY = 5
_ENTRIES_IN_A_VARIANCE = 1 << 22


class Tangent(Architecture):
    """Barachant et al. 2012. Whitening has carried the mean to I, where the tangent is the log."""

    needs_whitening = validates_shrinkage = True

    def build(
        self, config: ModelRunConfig, shape: Shape, outputs: int, dtype: torch.dtype
    ) -> nn.Module:
        features = Vectorize()(torch.empty(shape, dtype=dtype, device="cpu")).numel()
        head = nn.Linear(features, outputs, device="cpu", dtype=dtype.to_real())
        for parameter in head.parameters():
            nn.init.zeros_(parameter)
        return nn.Sequential(LogEig(1e-6, relative=True), Vectorize(), nn.Flatten(), head)

    def choose(self, config: Config, validation: Validation) -> dict[str, Any]:
        if config.training.weight_decay is not None:
            return {}
        return {"training.weight_decay": best_linear_head(validation).penalty}

    def recipe(self, network: nn.Module, train: Examples, config: TrainingConfig) -> dict[str, Any]:
        """Adam's rate is that at which a step changes the head's outputs by about a tenth."""
        recipe = super().recipe(network, train, config)
        if config.optimizer == "adam":
            rows = some_of(len(train), max(16, _ENTRIES_IN_A_VARIANCE // math.prod(train.shape)))
            variance = max(log_features(take(train.x, rows)).double().var(0).mean().item(), 1e-8)
            (head,) = (layer for layer in network.modules() if isinstance(layer, nn.Linear))
            recipe["lr"] = 0.1 / math.sqrt(variance * head.in_features)
        return recipe

    def learner(self, job: Job) -> Learner:
        """The problem is convex, so it is solved, unless a setting asks for gradient descent.

        Adam would leave noise in the directions that few samples do not span.
        """
        network, train, config = job.network, job.train, job.config
        asked = {*changed_keys(config.training)} & {*GRADIENT_KEYS} - {"weight_decay"}
        if asked or isinstance(network, SPDNet) or not isinstance(train.x, torch.Tensor):
            return super().learner(job)
        head, decay = network[-1], config.training.weight_decay or 0

        def solve() -> None:
            features = log_features(train.x)
            weight = train.weight.to(features) / len(train)
            optimizer = torch.optim.LBFGS(
                head.parameters(), max_iter=300, history_size=20, line_search_fn="strong_wolfe"
            )

            def objective() -> torch.Tensor:
                optimizer.zero_grad()
                loss = job.task.losses(head(features), train.y) @ weight
                (loss := loss + decay / 2 * head.weight.square().sum()).backward()
                return loss.detach()

            optimizer.step(objective)
            network.eval().to(usable_device(config.training.device)).zero_grad()

        return Solver(job, solve)

    def title(self, config: ModelConfig) -> str:
        return "a linear head on the tangent space"


class SPDNetwork(Tangent):
    """Huang and Van Gool 2017. With one square BiMap, it is the head on the tangent space."""

    options = ("front_end", "dims", "eps", "relative", "batch_norm", *NORM_OPTIONS)
    needs_whitening = False

    def choose(self, config: Config, validation: Validation) -> dict[str, Any]:
        """The linear head is quick to validate. A narrower network must beat it when trained."""
        shape, has_decay = validation.space.shape, config.training.weight_decay is not None
        n = shape[-1]
        if config.model.dims is not None or n <= _SMALLEST_OUTPUT:
            return super().choose(config, validation)
        head = best_linear_head(validation)
        choices: dict[str, Any] = {} if has_decay else {"training.weight_decay": head.penalty}
        if n**3 * min(len(validation.examples), _TEN_BATCHES) > _AFFORDABLE:
            return choices | {"model.dims": [n, _OTHERWISE]}
        rows, folds = head.rows, members_of(head.folds)
        if len(rows) - max(map(len, folds)) < 2:
            return choices | {"model.dims": [n, n]}
        narrow: dict[str, Any] = {"model.dims": self.resolve(config.model, shape).dims}
        narrow |= {key: float(f"{_NARROW_DECAY * decay:.2g}") for key, decay in choices.items()}
        epochs = math.ceil(_TRIAL_STEPS / max(3, len(rows) / config.training.batch_size))
        tried = config.with_values(narrow | {"training.epochs": epochs})
        outputs = [validation.train_and_run(tried, np.delete(rows, k), rows[k]) for k in folds]
        loss = validation.least_loss(torch.cat(outputs), rows[np.concatenate(folds)])
        is_better = loss < validation.least_loss(head.outputs, rows)
        return narrow if is_better else choices | {"model.dims": [n, n]}

    def resolve(self, config: ModelConfig, shape: Shape) -> ModelConfig:
        """The narrow default: small matrices keep their size, and larger ones lose up to half."""
        n = shape[-1]
        if config.dims is not None and config.dims[0] != n:
            raise ValueError(f"model.dims starts with {config.dims[0]}, but the data is {n} x {n}")
        size = min(n, max(_SMALLEST_OUTPUT, min(n // 2, _LARGEST_OUTPUT)))
        return config.with_values({"dims": config.dims or [n, size]})

    def build(
        self, config: ModelRunConfig, shape: Shape, outputs: int, dtype: torch.dtype
    ) -> SPDNet:
        model = config.model
        assert model.dims is not None
        keys = {"eps", "relative", "batch_norm", *(NORM_OPTIONS if model.batch_norm else ())}
        options, bands = model.model_dump(include=keys), shape[0] if len(shape) == 3 else None
        return SPDNet(model.dims, outputs, bands=bands, device="cpu", dtype=dtype, **options)

    def title(self, config: ModelConfig) -> str:
        return f"SPDNet {'-'.join(map(str, config.dims or ()))}"

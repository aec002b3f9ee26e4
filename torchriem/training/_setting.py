"""The training samples after the front end and the preprocessing."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from torchriem import nn
from torchriem._runs import Design
from torchriem._search import (
    Examples,
    Layout,
    Space,
    fit_front_end,
    front_end,
    needs_one_unit,
    uses_labels,
)
from torchriem.data import Dataset
from torchriem.data.internal import limits
from torchriem.models.internal import SignalNetwork
from torchriem.nn.internal import (
    DEFAULT_SHRINKAGE,
    can_adapt,
    domain_weights,
    mapped,
    some_of,
    takes_domains,
)
from torchriem.training._architectures import Architecture
from torchriem.training._config import Config
from torchriem.training._input_kinds import point_kind, raw_signal_shape, resolve_input
from torchriem.training._inputs import Inputs, outputs_of
from torchriem.training._loop import Job, Learner
from torchriem.training._model import Model, casts_input, domain_codes
from torchriem.training._preprocessing import count_singular, fit_preprocessing
from torchriem.training._tasks import task_named
from torchriem.training._validation import Validation, best_linear_head

# The amounts to try on mostly singular data, and the margin by which one must beat the default.
_SHRINKAGES, _LEAST_GAIN = (DEFAULT_SHRINKAGE, 0.01, 0.05), 0.02
_FRAMES = (
    "the samples have orthonormal columns, as points of a Grassmann manifold do, but the model {} "
    "takes them as signals; pass the projectors X X^T, or a network of your own"
)


class Setting:
    """The task, front end and preprocessing, fitted on the samples `rows`."""

    def __init__(
        self,
        architecture: Architecture,
        dataset: Dataset,
        rows: np.ndarray,
        config: Config,
        stored: Model | None = None,
        unseen: np.ndarray | None = None,
    ) -> None:
        """A `stored` model keeps its steps. The front end does not see `rows[unseen]`."""
        self.architecture, self.dataset, self.rows = architecture, dataset, rows
        self.config, self.stored = config, stored
        self.task = task = task_named(config.task).fit(dataset, rows)
        y, real = task.targets(self.truth(rows)), getattr(torch, config.training.dtype)
        self.dtype = real.to_complex() if dataset.X.is_complex() else real
        self.front_end, self.data = self._behind_front_end(y, unseen)
        points = point_kind(self.data)
        kind, shape = resolve_input(
            architecture, config, self.data, task.outputs, self.dtype, points
        )
        self.config = config = config.with_values({"model.input": kind})
        are_signals, is_complex = kind == "signals", self.dtype.is_complex
        self.space = Space(
            shape, task.outputs, real, are_signals, config.data.sfreq, config.seed, is_complex
        )
        self._check_preprocessing()
        self.preprocessing, self.notes = fit_preprocessing(self._raw(rows), config)
        self.preprocessing = stored._preprocessing if stored else self.preprocessing
        if points == "frames" and kind != "points":
            self.notes.append(_FRAMES.format(config.model.name))
        weight = task.weights(dataset, rows, config.training.class_weights)
        weight = weight if dataset.sample_weight is None else weight * dataset.sample_weight
        self.weight, self.class_shares = torch.from_numpy(weight / weight[rows].mean()), None
        if not (task.is_numeric or config.preprocessing.centre_only):
            totals = (y.bincount(weights).double() for weights in (None, self.weight[rows]))
            self.class_shares = [(total / total.sum()).tolist() for total in totals]
        self.train = self.examples(rows, y if self.class_shares else None)

    def truth(self, rows: np.ndarray) -> np.ndarray:
        return self.task.truth(self.dataset, rows)

    def _raw(self, rows: np.ndarray) -> Inputs:
        return Inputs.of(self.data, rows, self.config.model.input != "covariances")

    def _check_preprocessing(self) -> None:
        steps, name = self.config.preprocessing, self.config.model.name
        if steps.adapt and self.dataset.groups is None:
            raise ValueError("adapt re-centres each group, but the data has no groups")
        if self.architecture.needs_whitening and not (steps.whiten or steps.adapt):
            raise ValueError(f"the model {name} works at the Karcher mean, so it needs whiten")
        if steps.adapt == "balanced" and (self.task.is_numeric or steps.centre_only):
            raise ValueError(
                'adapt="balanced" is about classes, and excludes centre_only; use adapt=True'
            )

    @torch.no_grad()
    def _behind_front_end(
        self, y: Tensor, unseen: np.ndarray | None
    ) -> tuple[nn.Pipeline, Dataset]:
        """The fitted front end, and the data set that it outputs."""
        config, dataset, text = self.config, self.dataset, self.config.model.front_end
        signals = raw_signal_shape(dataset)
        if text is not None and (signals is None or config.data.estimator != "sample"):
            raise ValueError(
                "a front end takes raw signals (N, channels, time), with no bands and no estimator"
            )
        if text is None or signals is None or config.model.is_blend:  # which builds its own
            return nn.Pipeline(), dataset
        if ";" in text or "waveform" in text:
            raise ValueError(
                f"only auto and chartnet take a waveform, or several front ends: {text!r}"
            )
        layout = Layout(signals[0], signals[1], config.data.sfreq, self.task.outputs, config.seed)
        steps, shape = front_end(text, layout)
        limits.check_bytes(f"what {text} makes", 8 * len(dataset) * math.prod(shape))
        scale = nn.ChannelScale(signals=True, shared=needs_one_unit(text), adapts=False)
        steps, x = nn.Pipeline(nn.Cast(torch.float64), scale, *steps.double()), dataset.signals
        if self.stored:
            steps = self.stored._front_end
        else:
            seen = np.delete(np.arange(len(y)), [] if unseen is None else unseen)
            fit_front_end(steps, text, Inputs(x, self.rows), y, seen)  # type: ignore[arg-type]
        matrices = mapped(steps, Inputs(x, np.arange(len(dataset))))  # type: ignore[arg-type]
        return steps, dataclasses.replace(dataset, X=matrices, signals=None)

    def examples(self, rows: np.ndarray, classes: Tensor | None = None) -> Examples:
        """With adapt, centre each group, weighting its `classes` to the overall proportions."""
        domains = weight = None
        if self.config.preprocessing.adapt and self.dataset.groups is not None:
            domains = np.unique(self.dataset.groups[rows], return_inverse=True)[1]
            weight = domain_weights(classes, domains)
        cast = [nn.Cast(self.dtype)] if casts_input(self.config) else []
        x = self._raw(rows).through(nn.Pipeline(*self.preprocessing, *cast), domains, weight)
        y, seed = self.task.targets(self.truth(rows)), self.config.seed
        return Examples(x, y, self.weight[rows], self.task.outputs, domains, seed=seed)

    def untrained(
        self,
        config: Config,
        validation: np.ndarray | None = None,
        train: Examples | None = None,
        distributed: bool = False,
    ) -> tuple[Model, Learner]:
        """A model and its learner, for the training examples or for `train`."""
        architecture, shape, groups = self.architecture, self.space.shape, self.dataset.groups
        config = config.with_values({"model": architecture.resolve(config.model, shape)})
        model = self.stored or architecture.new_model(
            config, self.task, self.preprocessing, shape, self.dtype
        )
        is_unchanged = config.model.input == "points" and not can_adapt(model.network)
        if config.preprocessing.adapt and is_unchanged:
            raise ValueError("adapt cannot re-centre correlations or subspaces; remove it")
        model._front_end, model._class_shares = self.front_end, self.class_shares
        is_raw = len(self.front_end) or config.model.input != "covariances"
        model._signal_shape = raw_signal_shape(self.dataset) if is_raw else None
        held = self.examples(validation) if validation is not None and len(validation) else None
        gets_domains = takes_domains(model.network) and not isinstance(model.network, SignalNetwork)
        if gets_domains and train is None and groups is not None and not config.preprocessing.adapt:
            model._domains = known = [str(group) for group in np.unique(groups[self.rows])]
            self.train.domains = domain_codes(known, groups[self.rows])
            if held is not None:
                held.domains = domain_codes(known, groups[validation])
        train = train or self.train
        job = Job(model.network, self.task, train, held, config, self.space, distributed)
        learner = architecture.learner(job)
        model._config = learner.config
        return model, learner

    def _refitted_without(self, held: np.ndarray) -> Examples:
        return Setting(self.architecture, self.dataset, self.rows, self.config, None, held).train

    def _train_and_run(self, config: Config, train: np.ndarray, held: np.ndarray) -> Tensor:
        examples = self._refitted_without(held) if uses_labels(self.front_end) else self.train
        learner = self.untrained(config, train=examples.part(train))[1]
        learner.run(lambda: None, None)
        return outputs_of(learner.on_device(), examples.part(held).x)

    def validation(self, progress: bool = False, distributed: bool = False) -> Validation:
        design = Design.of(self.dataset, self.task.strata(self.dataset), self.rows)
        return Validation(
            self.task, dataclasses.replace(self.train, design=design), self.space, progress,
            distributed, self._train_and_run,
            self._refitted_without if uses_labels(self.front_end) else None,
        )  # fmt: skip

    def chosen_shrinkage(self) -> dict[str, float]:
        """Choose the shrinkage by cross-validation, if most covariances are singular."""
        steps, decay = self.config.preprocessing, self.config.training.weight_decay
        is_open = steps.shrinkage == "auto" and steps.units == "channel" and decay is None
        is_affordable = isinstance(self.train.x, Tensor) and not len(self.front_end)
        if not (is_open and is_affordable and self.architecture.validates_shrinkage):
            return {}
        some = self._raw(some_of(self.rows, 50))
        if 2 * count_singular(self.preprocessing, some) <= len(some):
            return {}

        def loss(amount: float) -> float:
            config = self.config.with_values({"preprocessing.shrinkage": amount})
            if amount == DEFAULT_SHRINKAGE:
                setting, handicap = self, 1.0
            else:
                setting = Setting(self.architecture, self.dataset, self.rows, config)
                handicap = 1 + _LEAST_GAIN
            head = best_linear_head(validation := setting.validation())
            return handicap * validation.least_loss(head.outputs, head.rows)

        best = min(_SHRINKAGES, key=loss)
        return {} if best == DEFAULT_SHRINKAGE else {"preprocessing.shrinkage": best}

"""The one path from data to a model that is ready to train: front end, network, task."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchriem._runs import Split
from torchriem.data import Dataset
from torchriem.data.internal import trials
from torchriem.training._architectures._architecture import Architecture
from torchriem.training._config import Config
from torchriem.training._likeness import flat_channels, unresolved_bands
from torchriem.training._loop import Learner
from torchriem.training._model import Model
from torchriem.training._setting import Setting, usable_device, with_recipe


@dataclass
class Fit:
    """A model on its training loop. Nothing in it has seen the split's test samples."""

    model: Model
    config: Config  # with nothing left open
    loop: Learner
    title: str
    notes: list[str]
    dataset: Dataset

    @classmethod
    def start(
        cls,
        dataset: Dataset,
        split: Split,
        config: Config,
        architecture: Architecture,
        *,
        distributed: bool = False,
        choices: dict[str, Any] | None = None,
        progress: bool = False,
    ) -> "Fit":
        """`choices` are those of the run that is resumed, if any."""
        architecture.check(config.model, *["ranks"] * distributed)
        split, is_resumed = _without_weightless(split, dataset), choices is not None
        choices = dict(choices or {})

        def set_up() -> Setting:
            early = {k: v for k, v in choices.items() if k.startswith("preprocessing.")}
            return Setting(architecture, dataset, split.train, config.with_values(early))

        setting = set_up()
        if not is_resumed:
            choices |= setting.chosen_shrinkage()
            setting = set_up() if choices else setting
            choices |= architecture.choose(setting.config, setting.trials(progress))
        task, train, config = setting.task, setting.train, setting.config.with_values(choices)
        shape, dtype = train.inputs.shape, train.inputs.dtype
        config = config.with_values({"model": architecture.resolve(config.model, shape)})
        model = Model._new(architecture, config, task, setting.preprocessing, shape, dtype)
        network = model.network.to(usable_device(config.training.device))
        model._config = config = with_recipe(config, architecture, network, train.inputs)
        model.choices, model._front, model._shares = choices, setting.front, setting.shares
        model._channels = dataset.channels
        model._takes_any_length = dataset.signals is not None and trials.is_ragged(dataset.signals)
        notes = flat_channels(dataset, split.train) + setting.notes + architecture.notes(config)
        if not architecture.takes_front_ends:
            notes += unresolved_bands(config.data, [setting.front, network], dataset)
        if setting.balance is not None and architecture.has_twin:
            plain = config.with_values({"preprocessing.adapt": False, "preprocessing.whiten": True})
            twin = cls.start(dataset, split, plain, architecture, choices={})
            twin.loop.run(lambda: None, "not re-centred" if progress else None)
            model._twin = twin.model

        scored = split.validation[task.can_predict(task.truth(dataset, split.validation))]
        validation = setting.examples(scored) if len(scored) else None
        loop = architecture.learner(network, task, train, validation, config, distributed)
        return cls(model, config, loop, architecture.title(config.model), notes, dataset)

    def outputs(self, indices: np.ndarray) -> Tensor:
        adapt_to = self.dataset.groups if self.config.preprocessing.adapt else None
        return self.model._outputs_at(self.dataset, indices, adapt_to)


def _without_weightless(split: Split, dataset: Dataset) -> Split:
    """A sample of weight zero must not reach the preprocessing either."""
    if dataset.sample_weight is None:
        return split
    train, validation = (
        part[dataset.sample_weight[part] > 0] for part in (split.train, split.validation)
    )
    if len(train) < 2:
        raise ValueError("sample weights are zero for all training samples, or for all but one")
    return dataclasses.replace(split, train=train, validation=validation)

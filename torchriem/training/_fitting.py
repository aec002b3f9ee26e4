"""From data, a split and a config to a model that is ready to train."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchriem.data import Dataset
from torchriem.nn import LogEig, SPDNet, Vectorize
from torchriem.training._config import Config, ModelConfig, TrainingConfig
from torchriem.training._loop import Examples, Loop
from torchriem.training._model import Model, build_network, logits_of
from torchriem.training._preprocessing import Inputs, Preprocessing
from torchriem.training._splits import Split

# These defaults come from grouped cross-validation on EEG, EMG and motion data.
_SMALLEST_OUTPUT, _LARGEST_OUTPUT = 14, 32
_DECAY, _LARGEST_DECAY = 2.0, 1.0
_DEFAULT_STEPS = 1000
_DEFAULT_EPOCHS = (10, 100)


def label_names(dataset: Dataset, source: object = "the data") -> np.ndarray:
    if dataset.y is None:
        raise ValueError(
            f"{source} has no labels: store them as y, put a labels.csv beside the data, "
            "or name them with --y or --labels"
        )
    return dataset.y if dataset.classes is None else dataset.classes[dataset.y]


def class_list(dataset: Dataset, indices: np.ndarray) -> list:
    """The labels that occur there, in the order of the data's own codes."""
    assert dataset.y is not None
    codes = np.unique(dataset.y[indices])
    if len(codes) > max(20, len(indices) / 2):
        raise ValueError(
            f"{len(indices)} samples have {len(codes)} different labels; they must be classes"
        )
    return (codes if dataset.classes is None else dataset.classes[codes]).tolist()


def encode(labels: np.ndarray, classes: list) -> Tensor:
    """Each label's index among the classes, or -1."""
    places = {label: index for index, label in enumerate(classes)}
    return torch.tensor([places.get(label, -1) for label in labels.tolist()], dtype=torch.long)


def resolve_model(config: ModelConfig, n: int) -> ModelConfig:
    """By default small matrices keep their size, and larger ones lose up to half of it."""
    if config.dims is not None and config.dims[0] != n:
        raise ValueError(f"model.dims starts with {config.dims[0]}, but the data is {n} x {n}")
    size = min(n, max(_SMALLEST_OUTPUT, min(n // 2, _LARGEST_OUTPUT)))
    return config.model_copy(update={"dims": config.dims or [n, size]})


def _feature_variance(inputs: Inputs) -> float:
    """The mean variance of a log-feature, over a spread of the training samples."""
    count = min(len(inputs), max(16, len(inputs.pieces()[0])))
    logs = LogEig(1e-6, relative=True)(inputs[np.linspace(0, len(inputs) - 1, count).astype(int)])
    return max(Vectorize()(logs).double().var(0).mean().item(), 1e-8)


def _resolve_training(config: TrainingConfig, network: SPDNet, inputs: Inputs) -> TrainingConfig:
    """Fill in what was left open, so that neither the data's size nor its spread matters."""
    variance, is_adam = _feature_variance(inputs), config.optimizer == "adam"
    epochs = round(_DEFAULT_STEPS / math.ceil(len(inputs) / config.batch_size))
    features_per_sample = network.classifier.in_features / len(inputs)
    defaults = {
        "lr": 0.005 / min(1, math.sqrt(variance)) if is_adam else 0.01,
        # Adam moves a whole frame by its rate, but each plain entry by it.
        "manifold_lr": 0.0025 * math.sqrt(next(network.parameters()).numel()) if is_adam else 0.01,
        "weight_decay": variance * min(_DECAY * features_per_sample, _LARGEST_DECAY),
    }
    # Two digits keep the rounding of other units, or of another machine, out of the settings.
    defaults = {key: float(f"{value:.2g}") for key, value in defaults.items()}
    defaults["epochs"] = int(np.clip(epochs, *_DEFAULT_EPOCHS))
    return config.model_copy(
        update={k: v for k, v in defaults.items() if getattr(config, k) is None}
    )


def network_dtype(name: str, x: Tensor) -> torch.dtype:
    dtype: torch.dtype = getattr(torch, name)
    return dtype.to_complex() if x.is_complex() else dtype


def usable_device(name: str) -> torch.device:
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(
            f"the device {name!r} cannot be used: {str(error).splitlines()[0]}"
        ) from None


def _class_weights(
    config: TrainingConfig, targets: Tensor, classes: list, all_labels: list
) -> Tensor:
    counts = targets.bincount(minlength=len(classes)).double()
    weights = 1 / counts if config.class_weights == "balanced" else torch.ones_like(counts)
    if isinstance(config.class_weights, dict):
        names, given = [str(label) for label in classes], config.class_weights
        unknown = [name for name in given if name not in {*names, *map(str, all_labels)}]
        # As in scikit-learn, a spare name is a mistake only if some class is left without one.
        if unknown and not given.keys() >= set(names):
            raise ValueError(
                f"class_weights names {unknown[0]!r}, but the classes are {', '.join(names)}"
            )
        weights = weights.new_tensor([given.get(name, 1.0) for name in names])
    if not weights.any():
        raise ValueError("class_weights are all zero")
    return weights * len(targets) / (weights * counts).sum()


@dataclass
class Fit:
    """A model on its training loop. Nothing in it has seen the split's test samples."""

    model: Model
    config: Config  # with nothing left open
    loop: Loop
    notes: list[str]
    dataset: Dataset
    adapt_to: np.ndarray | None

    @classmethod
    def start(
        cls, dataset: Dataset, split: Split, config: Config, distributed: bool = False
    ) -> "Fit":
        x, labels, classes = dataset.X, label_names(dataset), class_list(dataset, split.train)
        if config.preprocessing.adapt and dataset.groups is None:
            raise ValueError("adapt re-centres each group, but the data has no groups")
        adapt_to = dataset.groups if config.preprocessing.adapt else None
        config = config.model_copy(update={"model": resolve_model(config.model, x.shape[-1])})
        preprocessing, notes = Preprocessing.fit(x, split.train, config.preprocessing)
        dtype = network_dtype(config.training.dtype, x)
        network = build_network(config.model, len(classes), dtype, config.seed)
        model = Model(
            network.to(usable_device(config.training.device)), classes, preprocessing, config
        )

        def examples(indices: np.ndarray) -> Examples:
            return Examples(model._inputs(x, indices, adapt_to), encode(labels[indices], classes))

        train = examples(split.train)
        training = _resolve_training(config.training, network, train.inputs)
        model._config = config = config.model_copy(update={"training": training})
        scored = split.validation[np.isin(labels[split.validation], classes)]
        weights = _class_weights(
            config.training, train.targets, classes, np.unique(labels).tolist()
        )
        validation = examples(scored) if len(scored) else None
        loop = Loop(network, train, validation, weights, config.training, config.seed, distributed)
        return cls(model, config, loop, notes, dataset, adapt_to)

    def predict(self, indices: np.ndarray) -> np.ndarray:
        inputs = self.model._inputs(self.dataset.X, indices, self.adapt_to)
        return np.array(self.model.classes)[logits_of(self.model.network, inputs).argmax(1).numpy()]

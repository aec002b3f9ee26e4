"""A trained model: its preprocessing, network and label names."""

import math
import os
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchriem._runtime import seeded, without_autocast
from torchriem.data.internal import check_covariances, samples_array, samples_tensor
from torchriem.nn import SPDNet
from torchriem.training import _files
from torchriem.training._config import ModelConfig, ModelRunConfig
from torchriem.training._preprocessing import (
    Inputs,
    Preprocessing,
    typical_scale,
    typical_variances,
)

# A scale this many times the training data's, or this many times less, suggests other units.
_SUSPICIOUS_SCALE, _SUSPICIOUS_CHANNEL_SCALE = 100.0, 1e5


def build_network(config: ModelConfig, classes: int, dtype: torch.dtype, seed: int) -> SPDNet:
    """The same weights for the same seed, and the caller's random state untouched."""
    assert config.dims is not None
    options = config.model_dump(exclude={"dims"})
    if not config.batch_norm:
        options = {"eps": config.eps, "relative": config.relative}
    with seeded(seed):
        return SPDNet(config.dims, classes, device="cpu", dtype=dtype, **options)


@torch.no_grad()
@without_autocast
def logits_of(network: SPDNet, inputs: Inputs) -> Tensor:
    device = network.classifier.weight.device
    network.eval()
    return torch.cat([network(inputs[piece].to(device)).cpu() for piece in inputs.pieces()])


@dataclass
class Model:
    """What `load_model` returns. It takes covariances in the training data's units.

    `network` is the SPDNet, and `classes` the label that each of its logits stands for.
    """

    network: SPDNet
    classes: list[Any]
    _preprocessing: Preprocessing
    _config: ModelRunConfig

    def _inputs(self, x: Tensor, indices: np.ndarray, adapt_to: np.ndarray | None) -> Inputs:
        dtype = next(self.network.parameters()).dtype
        return Inputs(x, indices, self._preprocessing, dtype, adapt_to)

    def predict_proba(
        self, x: ArrayLike | Tensor, groups: ArrayLike | None = None, *, adapt: bool = False
    ) -> np.ndarray:
        """Probabilities (N, classes) for covariances (N, n, n).

        With `adapt`, each of the `groups`, or all of x as one, is centred on its own mean.
        """
        x = samples_tensor(samples_array(x))
        n, everything = self.network.dims[0], np.arange(len(x))
        if x.shape[1:] != (n, n) or not len(x):
            raise ValueError(
                f"the model takes {n} x {n} covariances, not an array {tuple(x.shape)}"
            )
        if x.is_complex() and not next(self.network.parameters()).is_complex():
            raise ValueError("the model was trained on real covariances, and these are complex")
        check_covariances(x, "the input")
        adapt_to = self._groups_to_adapt(len(x), groups) if adapt else None
        if not adapt:
            self._warn_if_unlike_training(x)
        logits = logits_of(self.network, self._inputs(x, everything, adapt_to))
        return logits.double().softmax(1).numpy()

    def predict(
        self, x: ArrayLike | Tensor, groups: ArrayLike | None = None, *, adapt: bool = False
    ) -> np.ndarray:
        return np.array(self.classes)[self.predict_proba(x, groups, adapt=adapt).argmax(1)]

    def _centred_on(self, x: Tensor, indices: np.ndarray) -> "Model":
        """The model adapted once and for all to these samples."""
        centred = self._preprocessing.centred_on(x, indices)
        settings = self._config.preprocessing.model_copy(update={"adapt": False})
        return Model(
            self.network,
            self.classes,
            centred,
            self._config.model_copy(update={"preprocessing": settings}),
        )

    def _groups_to_adapt(self, count: int, groups: ArrayLike | None) -> np.ndarray:
        if self._preprocessing.whitener is None:
            raise ValueError("adapting needs a model that was trained with whitening or with adapt")
        labels = np.zeros(count) if groups is None else np.asarray(groups)
        if labels.shape != (count,):
            raise ValueError(f"groups must hold one value for each of the {count} samples")
        if np.unique(labels, return_counts=True)[1].min() == 1:
            warnings.warn(
                "a group of one sample cannot be adapted to; it is not re-centred", stacklevel=3
            )
        return labels

    def _warn_if_unlike_training(self, x: Tensor) -> None:
        if self._config.preprocessing.adapt:
            warnings.warn(
                "the model was trained with adapt, so it expects re-centred input; "
                "predict with adapt (--adapt) too",
                stacklevel=3,
            )
        scale, everything = self._preprocessing.scale, np.arange(len(x))
        if isinstance(scale, Tensor):
            logs = (typical_variances(x, everything) / scale).log()
            ratio, channel = (
                logs.nanquantile(0.5).exp().item(),
                int(logs.nan_to_num().abs().argmax()),
            )
            findings = [
                (
                    f"channel {channel}'s scale",
                    logs[channel].exp().item(),
                    _SUSPICIOUS_CHANNEL_SCALE,
                )
            ]
        else:
            ratio, findings = typical_scale(x, everything) / scale, []
        findings.insert(0, ("the input's scale", ratio, _SUSPICIOUS_SCALE))
        for what, ratio, limit in findings:
            if abs(math.log(ratio)) > math.log(limit):
                return warnings.warn(
                    f"{what} is {ratio:.1e} times the training data's, so the predictions "
                    "may be meaningless; check the units, or use adapt (--adapt)",
                    stacklevel=3,
                )

    def _state(self) -> dict[str, Any]:
        return {
            "config": self._config.model_dump(mode="json"),
            "classes": self.classes,
            "preprocessing": self._preprocessing.state(),
            "state_dict": {key: value.cpu() for key, value in self.network.state_dict().items()},
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that `load_model` and `torchriem predict` read."""
        _files.save(Path(path), self._state())


def model_from_state(state: dict[str, Any], source: object) -> Model:
    try:
        sections = {key: state["config"][key] for key in ModelRunConfig.model_fields}
        config, weights = ModelRunConfig.parse(sections, source), state["state_dict"]
        network = build_network(
            config.model, len(state["classes"]), weights["features.0.weight"].dtype, 0
        )
        network.load_state_dict(weights)
        return Model(
            network.eval(), state["classes"], Preprocessing(**state["preprocessing"]), config
        )
    except (KeyError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"{source} does not hold a whole torchriem model ({error!r:.80})"
        ) from error


def load_model(path: str | os.PathLike[str]) -> Model:
    """Open the model.pt or checkpoint.pt of a run, on the CPU. Nothing is unpickled."""
    state = _files.restore(Path(path))
    progress = state.get("loop", state.get("server"))
    if progress is not None and not progress["history"]:
        warnings.warn(
            f"{path} was written before any training: its weights are random", stacklevel=2
        )
    return model_from_state(state, path)

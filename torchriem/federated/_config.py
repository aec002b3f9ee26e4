"""The config of a federated SPDNet, and what follows from its public values alone."""

import functools
from typing import Any, Literal, Self

import numpy as np
import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt, model_validator
from torch import Tensor

from torchriem.data import Dataset
from torchriem.data.internal import Schema
from torchriem.federated._plan import Plan, PrivacySettings, RoundSettings
from torchriem.nn import SPDNet
from torchriem.privacy.internal import Loss
from torchriem.training.internal import (
    Model,
    ModelRunConfig,
    Preprocessing,
    PreprocessingConfig,
    SplitConfig,
    build_network,
    encode,
    label_names,
)


class FederationConfig(RoundSettings):
    local_steps: PositiveInt | dict[str, PositiveInt] = 5
    lr: PositiveFloat | dict[str, PositiveFloat] = 0.1
    weight_decay: NonNegativeFloat = 0.0
    dtype: Literal["float32", "float64", "complex64", "complex128"] | None = None
    timeout: PositiveFloat = 600.0


class PublicConfig(Schema):
    """Facts about the data that everyone may know."""

    clients: dict[str, PositiveInt] | None = None
    classes: list[str] | None = None
    scale: PositiveFloat | list[PositiveFloat] | None = None


class LocalPreprocessing(PreprocessingConfig):
    whiten: bool = False


def _penalised_loss(network: SPDNet, x: Tensor, y: Tensor, decay: float) -> Tensor:
    loss = torch.nn.functional.cross_entropy(network(x), y)
    return loss + decay / 2 * network.classifier.weight.square().sum() if decay else loss


class FederatedConfig(ModelRunConfig):
    preprocessing: LocalPreprocessing = LocalPreprocessing()
    split: SplitConfig = SplitConfig()
    federation: FederationConfig = FederationConfig()
    public: PublicConfig = PublicConfig()
    privacy: PrivacySettings | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.preprocessing.whiten:
            raise ValueError(
                "preprocessing.whiten needs the pooled data; adapt centres each client on its own"
            )
        if self.split.folds or self.split.validation_fraction or self.split.validation_groups:
            raise ValueError("a federation has no validation set or folds")
        if self.privacy is not None and self.preprocessing.adapt:
            raise ValueError(
                "preprocessing.adapt couples a client's examples, which privacy cannot allow"
            )
        if self.privacy is not None and (self.public.scale is None or self.public.classes is None):
            raise ValueError(
                "privacy needs public.scale and public.classes, since fitting them would leak"
            )
        return self

    def plan(self) -> Plan:
        assert self.public.clients is not None
        settings: dict[str, Any] = self.federation.model_dump(include={*Plan.model_fields})
        for key in ("local_steps", "lr"):
            if isinstance(own := settings[key], dict):
                if own.keys() != self.public.clients.keys():
                    raise ValueError(
                        f"federation.{key} must name the clients {', '.join(self.public.clients)}"
                    )
                settings[key] = [own[name] for name in self.public.clients]
        settings |= {
            "sizes": list(self.public.clients.values()),
            "seed": self.seed,
            "privacy": self.privacy,
        }
        return Plan.parse(settings, "federation")

    def loss(self) -> Loss:
        return functools.partial(_penalised_loss, decay=self.federation.weight_decay)

    def initial_model(self) -> Model:
        assert self.public.classes and self.public.scale and self.model.dims
        dtype = getattr(torch, self.federation.dtype or "float32")
        shrinkage = self.preprocessing.shrinkage
        # "auto" then shrinks each singular sample on its own, which needs no fitting.
        scale: Any = self.public.scale
        if isinstance(scale, list) and len(scale) != self.model.dims[0]:
            raise ValueError(
                f"public.scale has {len(scale)} values for {self.model.dims[0]} channels"
            )
        scale = torch.tensor(scale, dtype=torch.float64) if isinstance(scale, list) else scale
        preprocessing = Preprocessing(scale, 0.0 if shrinkage == "auto" else shrinkage)
        if self.preprocessing.adapt:
            wide = torch.promote_types(dtype, torch.float64)
            preprocessing.whitener = torch.eye(self.model.dims[0], dtype=wide)
        network = build_network(self.model, len(self.public.classes), dtype, self.seed)
        return Model(network, list(self.public.classes), preprocessing, self)


def _require_fixed_numbering(dataset: Dataset) -> None:
    if dataset._numbering_is_guessed:
        raise ValueError(
            "whether the labels count from 0 or 1 was guessed from their values, so that one row "
            "could rename all others; store the labels as text for a private run"
        )


def client_tensors(model: Model, dataset: Dataset, indices: np.ndarray) -> tuple[Tensor, Tensor]:
    n, labels = model.network.dims[0], label_names(dataset)[indices].astype(str)
    if dataset.X.shape[-1] != n:
        raise ValueError(
            f"model.dims starts with {n}, but the data is {tuple(dataset.X.shape[1:])}"
        )
    if unknown := set(labels.tolist()) - set(model.classes):
        raise ValueError(f"the label {min(unknown)!r} is not among public.classes")
    one_group = np.zeros(len(dataset)) if model._config.preprocessing.adapt else None
    x, dtype = dataset.X, next(model.network.parameters()).dtype
    if x.is_complex() and not dtype.is_complex:
        raise ValueError("the data is complex; set federation.dtype to complex64 or complex128")
    if getattr(model._config, "privacy", None) is not None:
        # What counts as singular follows the precision, which one file of a folder can change.
        wide = torch.finfo(dtype).bits == 64 and not isinstance(model._preprocessing.scale, Tensor)
        kind = torch.float64 if wide else torch.float32
        x, indices = (
            x[indices].to(kind.to_complex() if x.is_complex() else kind),
            np.arange(len(labels)),
        )
        _require_fixed_numbering(dataset)
    inputs = model._inputs(x, indices, one_group)
    return torch.cat([inputs[piece] for piece in inputs.pieces()]), encode(labels, model.classes)

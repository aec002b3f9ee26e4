"""The config of a federated run, and what follows from its public values alone."""

import dataclasses
import functools
from pathlib import PurePath
from typing import Any, Literal, Self

import numpy as np
import torch
from pydantic import NonNegativeFloat, PositiveFloat, PositiveInt, model_validator
from torch import Tensor

from torchriem._schema import Schema
from torchriem._search import Examples, Space
from torchriem.data import Dataset
from torchriem.federated._auto import candidates, private_network
from torchriem.federated._plan import LocalOptimizer, Plan, PrivacySettings, RoundSettings
from torchriem.linalg.internal import eye_like
from torchriem.nn import Pipeline
from torchriem.nn.internal import checked_weight, is_fitted, mapped, require_support
from torchriem.optim.internal import curved_manifold
from torchriem.privacy.internal import Loss
from torchriem.training.internal import (
    Architecture,
    Model,
    PreprocessingConfig,
    SplitRunConfig,
    Task,
    architecture_of,
    preprocessing_steps,
    task_named,
)


class FederationConfig(RoundSettings):
    local_steps: PositiveInt | dict[str, PositiveInt] = 5
    lr: PositiveFloat | dict[str, PositiveFloat] = 0.1
    local_optimizer: LocalOptimizer | dict[str, LocalOptimizer] = "sgd"
    weight_decay: NonNegativeFloat = 0.0
    dtype: Literal["float32", "float64", "complex64", "complex128"] | None = None
    timeout: PositiveFloat = 600.0


class PublicConfig(Schema):
    """Facts about the data that everyone may know."""

    clients: dict[str, PositiveInt] | None = None
    classes: list[str] | None = None
    scale: PositiveFloat | list[PositiveFloat] | list[list[PositiveFloat]] | None = None
    shape: list[PositiveInt] | None = None
    windows: bool = False
    target_mean: list[float] | None = None
    target_scale: list[PositiveFloat] | None = None
    target_names: list[str] | None = None


class LocalPreprocessing(PreprocessingConfig):
    whiten: bool = False
    centre_only: bool = True


def _penalised_loss(
    network: torch.nn.Module, x: Tensor, y: Tensor, task: Task, decay: float, decayed: set[str]
) -> Tensor:
    loss = task.losses(network(x), y).mean()
    weights = (p for name, p in network.named_parameters() if name in decayed)
    return loss + decay / 2 * sum(w.abs().square().sum() for w in weights) if decay else loss


class FederatedConfig(SplitRunConfig):
    preprocessing: LocalPreprocessing = LocalPreprocessing()
    federation: FederationConfig = FederationConfig()
    public: PublicConfig = PublicConfig()
    privacy: PrivacySettings | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.preprocessing.whiten:
            raise ValueError(
                "preprocessing.whiten needs the pooled data; adapt centres each client on its own"
            )
        if self.preprocessing.adapt == "balanced":
            raise ValueError("a federation only re-centres its clients; set adapt to true")
        if self.split.folds or self.split.validation_fraction or self.split.validation_groups:
            raise ValueError("a federation has no validation set or folds")
        if self.privacy is not None and self.preprocessing.adapt:
            raise ValueError(
                "preprocessing.adapt couples a client's examples, which privacy cannot allow"
            )
        if self.data.sample_weight:
            raise ValueError("a federation weighs its clients by size, and takes no sample weights")
        if self.privacy is not None and self.lacking("scale"):
            keys = " and ".join(f"public.{key}" for key in ("scale", *self._task_keys()))
            raise ValueError(f"privacy needs {keys}, since fitting them would leak")
        if self.privacy is not None and self.model.is_blend and not self.model.front_end:
            self.model = self.model.with_values({"input": self.model.input or "covariances"})
        return self

    def _task_keys(self) -> list[str]:
        """The task's facts that have no default."""
        fields = dataclasses.fields(task_named(self.task))  # type: ignore[arg-type]
        return [field.name for field in fields if field.default is dataclasses.MISSING]

    def lacking(self, *keys: str) -> list[str]:
        """Those of these keys under `public`, and of the task's, that are not stated."""
        return [key for key in (*keys, *self._task_keys()) if getattr(self.public, key) is None]

    def without_folders(self) -> Self:
        """For what leaves the machine: each file by its name alone."""
        file, colon, function = self.model.name.rpartition(":")
        paths = {"data.path": self.data.path, "data.labels": self.data.labels}
        names = {key: path and PurePath(path).name for key, path in paths.items()}
        return self.with_values(names | {"model.name": PurePath(file).name + colon + function})

    def as_stored(self) -> Self:
        """Under privacy, sizes that were counted must not travel with the model."""
        return self.without_folders().with_values({"public.clients": None} if self.privacy else {})

    def sample_shape(self) -> tuple[int, ...] | None:
        dims = self.model.dims
        return (
            tuple(self.public.shape) if self.public.shape else (dims and (dims[0], dims[0])) or None
        )

    def plan(self) -> Plan:
        assert self.public.clients is not None
        settings: dict[str, Any] = self.federation.model_dump(include={*Plan.model_fields})
        clients = self.public.clients

        def in_order(key: str, own: Any) -> Any:
            if isinstance(own, dict) and own.keys() != clients.keys():
                raise ValueError(f"{key} must name the clients {', '.join(clients)}")
            return [own[name] for name in clients] if isinstance(own, dict) else own

        for key in ("local_steps", "lr", "local_optimizer"):
            settings[key] = in_order(f"federation.{key}", settings[key])
        privacy = self.privacy and self.privacy.with_values(
            {"optimizer": in_order("privacy.optimizer", self.privacy.optimizer)}
        )
        settings |= {"sizes": list(clients.values()), "seed": self.seed, "privacy": privacy}
        return Plan.parse(settings, "federation")

    def loss(self, model: Model) -> Loss:
        named = model.network.named_parameters()
        decayed = {name for name, p in named if p.ndim > 1 and not curved_manifold(p)}
        return functools.partial(
            _penalised_loss, task=model._task, decay=self.federation.weight_decay, decayed=decayed
        )

    def public_task(self) -> Task:
        kind = task_named(self.task)
        keys = {field.name for field in dataclasses.fields(kind)}  # type: ignore[arg-type]
        return kind(**self.public.model_dump(include=keys))

    def initial_model(self, architecture: Architecture | None = None) -> Model:
        """Its config has the algorithm "sums" if the network has steps to fit."""
        shape, architecture = self.sample_shape(), architecture or architecture_of(self.model.name)
        architecture.check(self.model)
        if self.model.blend:
            raise ValueError("model.blend is chosen on the pooled data; remove it")
        if self.model.front_end and not self.model.is_blend:
            raise ValueError(
                "model.front_end is fitted on the pooled data; clients can use data.bands"
            )
        assert shape is not None
        dtype, channels = getattr(torch, self.federation.dtype or "float32"), shape[:-1]
        scale = torch.tensor(self.public.scale, dtype=torch.float64, device="cpu")
        if scale.ndim and scale.shape != channels:
            raise ValueError(
                f"public.scale has {tuple(scale.shape)} values for {channels} channels"
            )
        kind = self.model.input or architecture.inputs[0 if len(architecture.inputs) == 1 else 1]
        units = {"preprocessing.units": "channel" if scale.ndim else "shared", "model.input": kind}
        steps = preprocessing_steps(self.with_values(units), bool(self.preprocessing.adapt))
        identity = scale.new_ones(channels).diag_embed()
        for step in steps:  # nothing is fitted: the scale is public, and the mean is taken as I
            values = {
                "scale": scale.sqrt(),
                "offset": torch.zeros_like(scale),
                "whitener": identity,
            }
            step.load_state_dict(values, strict=False)
        config = self.with_values({"model": architecture.resolve(self.model, shape)})
        model = architecture.new_model(config, self.public_task(), steps, shape, dtype)
        model._signal_shape = shape if kind == "signals" else None
        if self.model.is_blend:
            model.network = self._auto(model, kind == "signals")
        if not is_fitted(model.network):
            for use in ("sums", "private sums") if self.privacy else ("sums",):
                require_support(model.network, use)
            if self.privacy or self.federation.algorithm != "prifed":  # which the plan refuses
                model._config = config.with_values({"federation.algorithm": "sums"})
        elif self.federation.algorithm == "sums":
            raise ValueError(f"the model {self.model.name} has no steps for sums to fit")
        elif not self.preprocessing.adapt:
            require_support(model.network, "federation")
        return model

    def _auto(self, model: Model, are_signals: bool) -> Pipeline:
        (x, y), outputs, text = made_up_batch(model), model._task.outputs, self.model.front_end
        if text and not are_signals:
            raise ValueError("a front end takes raw signals of one length, with no bands")
        example = Examples(x, y, checked_weight(None, len(x)), outputs)
        real = model._dtype.to_real()
        space = Space(
            model._shape, outputs, real, are_signals, self.data.sfreq, self.seed, x.is_complex()
        )
        if self.privacy is not None:
            return private_network(example, space, (text or "covariance") if are_signals else None)
        count = sum((self.public.clients or {}).values())
        return Pipeline(candidates(example, space, text, count))


def made_up_batch(model: Model) -> tuple[Tensor, Tensor]:
    """Samples and targets that have the shapes of a client's, and owe nothing to any data."""
    random = torch.Generator("cpu").manual_seed(0)
    x = torch.randn(3, *model._shape, dtype=model._dtype, generator=random, device="cpu")
    if model._signal_shape is None:
        x = x @ x.mH / x.shape[-1] + eye_like(x)
    y = x.real.new_zeros(3, model._task.outputs).double()
    return x, y if model._task.is_numeric else y[:, 0].long()


def client_tensors(
    model: Model, dataset: Dataset, indices: np.ndarray, source: object
) -> tuple[Tensor, Tensor]:
    task, x, dtype = model._task, dataset.X[indices], model._dtype
    signals = None if dataset.signals is None else dataset.signals[indices]
    given = signals if model._config.model.input == "signals" else x
    if given is None or tuple(given.shape[1:]) != model._shape:
        shape = tuple((x if given is None else given).shape[1:])
        raise ValueError(f"{source}: the model takes samples {model._shape}, and these are {shape}")
    truth = task.truth(dataset, indices)
    if unknown := truth[~task.can_predict(truth)].tolist():
        raise ValueError(f"{source}: the label {min(unknown)!r} is not among public.classes")
    if x.is_complex() and not dtype.is_complex:
        raise ValueError(f"{source} is complex; set federation.dtype to complex64 or complex128")
    x = x.to(x.dtype.to_complex()) if dtype.is_complex else x
    if getattr(model._config, "privacy", None) is not None:
        # What counts as singular follows the precision, which one file of a folder can change.
        is_wide = torch.finfo(dtype).bits == 64 and not isinstance(model._config.public.scale, list)  # type: ignore[attr-defined]
        kind = torch.float64 if is_wide else torch.float32
        x = x.to(kind.to_complex() if x.is_complex() else kind)
    one_group = np.zeros(len(x)) if model._config.preprocessing.adapt else None
    inputs = model._inputs(Dataset(x, signals=signals), np.arange(len(x)))
    inputs = inputs.through(Pipeline(*model._steps()), one_group)
    return mapped(lambda batch: batch, inputs), task.targets(truth)

"""The settings of a run. Their keys are stored in users' files, so they only ever grow."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import (
    Field,
    NonNegativeFloat,
    NonNegativeInt,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from torchriem._runs import SplitConfig
from torchriem._schema import Fraction, Schema, Seed
from torchriem._search import Blend
from torchriem.data.internal import MAX_MATRIX_SIZE, LoadOptions

Size = Annotated[int, Field(ge=1, le=MAX_MATRIX_SIZE)]
_DATA_KEYS_OF_0_1 = {"estimator", "bandwidth", "hop", "sample_axis", "decimal", "dynamic_earth_net"}


class DataConfig(LoadOptions):
    earlier_defaults: ClassVar = {
        "shrinkage_target": "identity",
        "groups_from_names": False,
        "fixed_trace": True,
    }

    path: str | None = None
    shrinkage_target: Literal["identity", "diagonal"] = "diagonal"
    fixed_trace: bool = False


class PreprocessingConfig(Schema):
    earlier_defaults: ClassVar = {"units": "shared", "centre_only": True}

    whiten: bool = True
    shrinkage: Literal["auto"] | Fraction = "auto"
    adapt: bool | Literal["balanced"] = False
    centre_only: bool = False
    units: Literal["channel", "shared"] = "channel"


class ModelConfig(Schema):
    name: str = "spdnet"
    input: Literal["covariances", "signals", "points"] | None = None
    front_end: str | None = None
    options: dict[str, Any] | None = None
    dims: Annotated[list[Size], Field(min_length=1, max_length=64)] | None = None
    eps: PositiveFloat = 1e-4
    relative: bool = True
    batch_norm: bool = False
    method: Literal["flow", "newton"] = "flow"
    steps: PositiveInt | None = None
    detach_mean: bool = False
    dispersion: bool = False
    momentum: Annotated[float, Field(ge=0, le=1)] = 0.1
    blend: Blend | None = None

    @property
    def is_blend(self) -> bool:
        """Whether the model builds its own front ends and charts."""
        return self.name in ("auto", "chartnet")

    @model_validator(mode="after")
    def _check_dims(self) -> Self:
        if self.dims and self.dims != sorted(self.dims, reverse=True):
            raise ValueError(f"dims must not grow, as {self.dims} does")
        return self


class TrainingConfig(Schema):
    earlier_defaults: ClassVar = {"decay_biases": True}

    epochs: PositiveInt | None = None
    batch_size: Annotated[int, Field(ge=2)] = 64
    optimizer: Literal["adam", "sgd"] = "adam"
    lr: PositiveFloat | None = None
    manifold_lr: PositiveFloat | None = None
    weight_decay: NonNegativeFloat | None = None
    decay_biases: bool = False
    class_weights: Literal["balanced"] | dict[str, NonNegativeFloat] | None = None
    loss: str | None = None
    patience: PositiveInt | None = None
    dtype: Literal["float32", "float64"] = "float32"
    device: str = "cpu"
    n_jobs: int | None = None


class ModelRunConfig(Schema):
    """What describes a trained model, however it was trained."""

    seed: Seed = 0
    task: str = "classification"
    data: DataConfig = DataConfig()
    preprocessing: PreprocessingConfig = PreprocessingConfig()
    model: ModelConfig = ModelConfig()

    @model_validator(mode="before")
    @classmethod
    def _with_earlier_defaults(cls, values: Any) -> Any:
        """A run stores every key, so a config without the newer keys is from 0.1 or 0.2."""
        if not isinstance(values, dict):
            return values
        data, steps = values.get("data"), values.get("preprocessing")
        if not (isinstance(data, dict) and isinstance(steps, dict)):
            return values
        if not data.keys() >= _DATA_KEYS_OF_0_1:
            return values
        if "shrinkage_target" in data:
            return values | {"data": {"fixed_trace": True} | data}
        if isinstance(training := values.get("training"), dict):
            values = values | {"training": TrainingConfig.earlier_defaults | training}
        return values | {
            "data": DataConfig.earlier_defaults | data,
            "preprocessing": PreprocessingConfig.earlier_defaults | steps,
        }

    @field_validator("data", mode="before")
    @classmethod
    def _from_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value

    @field_validator("model", mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value


class SplitRunConfig(ModelRunConfig):
    split: SplitConfig = SplitConfig()

    @model_validator(mode="after")
    def _check_one_test_set(self) -> Self:
        if self.data.split and self.split.test_groups:
            raise ValueError("data.split (--split) and split.test_groups both name the test set")
        return self


class Config(SplitRunConfig):
    training: TrainingConfig = TrainingConfig()
    permutations: NonNegativeInt = 0

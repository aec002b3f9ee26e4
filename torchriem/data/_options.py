"""The options of `load`, which are also the keys of a config's `data` section."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from torchriem._schema import Schema
from torchriem.data._limits import MAX_MATRIX_SIZE
from torchriem.stats.internal import check_estimator

Estimator = Literal["sample", "ledoit-wolf", "oas", "tyler", "student"]


class SignalOptions(Schema):
    """How raw signals become covariances. A trained model keeps these."""

    estimator: Estimator = "sample"
    df: PositiveFloat | None = None
    shrinkage_target: Literal["identity", "diagonal"] = "identity"
    bands: list[PositiveFloat | tuple[PositiveFloat, PositiveFloat]] | None = None
    bandwidth: PositiveFloat = 2.0
    sfreq: PositiveFloat | None = None
    window: int = Field(default=20, ge=2, le=MAX_MATRIX_SIZE)
    hop: PositiveInt = 1

    @model_validator(mode="after")
    def _check_estimator(self) -> Self:
        check_estimator(self.estimator, self.df)
        return self


class EarthOptions(Schema):
    """How DynamicEarthNet's images become covariances."""

    days: int = Field(default=28, ge=1, le=28)
    window: int = Field(default=17, ge=2, le=1024)
    stride: PositiveInt = 7
    estimator: Literal["sample", "ledoit-wolf", "oas"] = "ledoit-wolf"
    areas: list[str] | None = None
    months: list[str] | None = None
    samples_per_scene: PositiveInt | None = 200


class LoadOptions(SignalOptions):
    x: str | None = None
    y: str | None = None
    groups: str | None = None
    labels: str | None = None
    split: str | None = None
    sample_weight: str | None = None
    numeric_y: bool = False
    kind: Literal["covariances", "signals"] | None = None
    sample_axis: Literal["first", "last"] | None = None
    channels_last: bool = False
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    dynamic_earth_net: EarthOptions | None = None


def hint(option: str) -> str:
    """How to give an option, wherever the user is."""
    return f"the option {option} (--{option.replace('_', '-')}, or data.{option} in a config)"

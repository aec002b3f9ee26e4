"""The options of `load`, which are also the keys of a config's `data` section."""

from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt, field_validator, model_validator

from torchriem._schema import Schema
from torchriem.data._limits import MAX_MATRIX_SIZE
from torchriem.stats.internal import check_estimator

Estimator = Literal["sample", "ledoit-wolf", "oas", "tyler", "student"]


class SignalOptions(Schema):
    """How raw signals become covariances. A trained model keeps these."""

    estimator: Estimator = "sample"
    df: PositiveFloat | None = None
    shrinkage_target: Literal["identity", "diagonal"] = "identity"
    fixed_trace: bool = True
    bands: list[PositiveFloat | tuple[PositiveFloat, PositiveFloat]] | None = None
    bandwidth: PositiveFloat = 2.0
    sfreq: PositiveFloat | None = None
    window: int = Field(default=20, ge=2, le=MAX_MATRIX_SIZE)
    hop: PositiveInt = 1

    @model_validator(mode="after")
    def _check_estimator(self) -> Self:
        check_estimator(self.estimator, self.df)
        return self

    def band_edges(self) -> list[tuple[float, float]]:
        half = self.bandwidth / 2
        return [b if isinstance(b, tuple) else (b - half, b + half) for b in self.bands or []]


class EarthOptions(Schema):
    """How DynamicEarthNet's images become covariances."""

    days: int = Field(default=28, ge=1, le=28)
    window: int = Field(default=17, ge=2, le=1024)
    stride: PositiveInt = 7
    estimator: Literal["sample", "ledoit-wolf", "oas"] = "ledoit-wolf"
    areas: list[str] | None = None
    months: list[str] | None = None
    samples_per_scene: PositiveInt | None = 200


class CutOptions(Schema):
    """Which part of a recording is a trial. A trained model keeps these too."""

    events: list[str] | None = None
    tmin: float | None = None
    tmax: float | None = None
    segment: int | None = Field(default=None, ge=2)
    channels: list[str] | None = None

    @field_validator("events", "channels", mode="before")
    @classmethod
    def _as_names(cls, value: Any) -> Any:
        if isinstance(value, str):
            value = [part for part in value.split(",") if part.strip()]
        if value is None:
            return None
        names = [str(name).strip() for name in (value if np.iterable(value) else [value])]
        if not names or len(set(names)) < len(names):
            raise ValueError("must list at least one name, and each only once")
        return names

    @model_validator(mode="after")
    def _check_span(self) -> Self:
        if self.tmax is not None and self.tmax <= (self.tmin or 0):
            raise ValueError(f"tmax must be later than tmin, {self.tmin or 0:g} s")
        if self.segment and (self.tmin, self.tmax) != (None, None):
            raise ValueError("segment cuts windows, and tmin and tmax cut at events: give one kind")
        return self

    @property
    def cuts(self) -> bool:
        return any(v is not None for v in (self.events, self.tmin, self.tmax, self.segment))


class LoadOptions(CutOptions, SignalOptions):
    x: str | None = None
    y: str | None = None
    groups: str | None = None
    labels: str | None = None
    split: str | None = None
    sample_weight: str | None = None
    numeric_y: bool = False
    kind: Literal["covariances", "signals", "vectors"] | None = None
    triangle: Literal["lower", "upper", "both"] | None = None
    diagonal: Literal["stored", "scaled", "omitted"] | None = None
    onset_unit: Literal["samples", "seconds"] | None = None
    groups_from_names: bool = True
    sample_axis: Literal["first", "last"] | None = None
    channels_last: bool = False
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None
    dynamic_earth_net: EarthOptions | None = None


class SlidingOptions(LoadOptions):
    """For a trained model: windows of `segment` points, `step` apart, whatever the events."""

    step: PositiveInt = 1


def hint(option: str) -> str:
    """How to give an option, wherever the user is."""
    return f"the option {option} (--{option.replace('_', '-')}, or data.{option} in a config)"

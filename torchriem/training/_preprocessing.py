"""The steps before a network: channel scale, shrinkage and re-centring."""

from math import nan
from typing import Any

import torch

from torchriem import nn
from torchriem._search import needs_one_unit
from torchriem.nn.internal import DEFAULT_SHRINKAGE, Samples, mapped
from torchriem.training._config import ModelRunConfig

# With one scale for all channels, those this far below the mean variance are lost.
_LOST_RATIO = 1e-4


def step_of(steps: torch.nn.Module, kind: type) -> Any:
    """The first layer of this kind, or None."""
    return next((step for step in steps.modules() if isinstance(step, kind)), None)


def preprocessing_steps(config: ModelRunConfig, whiten: bool) -> nn.Pipeline:
    """The unfitted steps. With shrinkage "auto", only singular samples are shrunk."""
    settings, kind = config.preprocessing, config.model.input
    if kind == "points":
        return nn.Pipeline()
    is_shared = settings.units == "shared"
    is_shared |= kind == "signals" and needs_one_unit(config.model.front_end)
    shrinkage = nn.Shrinkage(
        0.0 if settings.shrinkage == "auto" else settings.shrinkage,
        target="identity" if is_shared else "diagonal",
        if_singular=DEFAULT_SHRINKAGE,
        # With no whitening, what float32 cannot resolve lies under the network's floor anyway.
        single_precision=not (is_shared or whiten),
    )
    steps = nn.Pipeline(nn.ChannelScale(signals=kind == "signals", shared=is_shared))
    if kind == "signals":  # filters and charts need the channels unmixed, and so do the blends
        recenter = nn.Recenter(restore=True, covariance=nn.Pipeline(nn.Covariance(), shrinkage))
    else:
        recenter = nn.Recenter(restore=config.model.is_blend)
        steps.append(shrinkage)
    if whiten:
        steps.append(recenter)
    return steps


def count_singular(steps: nn.Pipeline, x: Samples) -> int:
    scale, shrinkage = step_of(steps, nn.ChannelScale), step_of(steps, nn.Shrinkage)
    if shrinkage is None or scale.signals:
        return 0
    is_singular = mapped(lambda batch: shrinkage.singular(scale(batch)), x)
    return int(is_singular.view(len(x), -1).any(1).sum())


def lost_channels(steps: nn.Pipeline, x: Samples, remedy: str) -> list[str]:
    """A note on the channels of the matrices x that stay far smaller than the rest."""
    if (scale := step_of(steps, nn.ChannelScale)) is None:
        return []
    sizes = (nn.ChannelScale().fit(x).scale / scale.scale).square().nan_to_num(nan, posinf=nan)
    lost = (sizes < _LOST_RATIO * sizes.nanmean(-1, True)).nonzero()[:, -1].unique().tolist()
    listed = ", ".join(map(str, lost[:8])) + (", ..." if len(lost) > 8 else "")
    note = f"the channels {listed} are in far smaller units than the rest, and are lost under "
    return [f"{note}one scale for all; set {remedy}"] if lost else []


def fit_preprocessing(x: Samples, config: ModelRunConfig) -> tuple[nn.Pipeline, list[str]]:
    """The fitted steps, and notes on the samples."""
    settings, notes = config.preprocessing, list[str]()
    whiten = bool(settings.whiten or settings.adapt)
    steps = preprocessing_steps(config, whiten or config.model.input == "signals")
    if config.model.input == "points":
        return steps, notes
    scale, shrinkage = step_of(steps, nn.ChannelScale).fit(x), step_of(steps, nn.Shrinkage)
    if singular := count_singular(steps, x):
        shrinkage.amount = DEFAULT_SHRINKAGE if settings.shrinkage == "auto" else settings.shrinkage
        notes.append(
            f"{singular} of {len(x)} training covariances are singular; applying a shrinkage of "
            f"{shrinkage.amount or DEFAULT_SHRINKAGE:g} towards the {shrinkage.target}"
        )
    if scale.shared and not scale.signals and (shrinkage.amount or not whiten):
        notes += lost_channels(steps, x, "preprocessing.units: channel")
    if recenter := step_of(steps, nn.Recenter):
        recenter.fit(x.through(steps[:-1]))
    return steps, notes

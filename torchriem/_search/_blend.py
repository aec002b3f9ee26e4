"""What a search found, as settings that a config holds, and as a fitted module."""

import math
import zlib
from typing import Annotated, Literal

import numpy as np
import torch
from pydantic import Field, NonNegativeInt, PositiveFloat
from torch.nn import Module

from torchriem import nn
from torchriem._schema import Schema
from torchriem._search._examples import Examples
from torchriem._search._views import Space, View
from torchriem.nn.internal import some_of, target_table

# Limits on the entries of one head's landmarks. That for signals is lower: they have many views.
_ENTRIES_OF_LANDMARKS, _BEHIND_A_FRONT_END, _FEWEST_LANDMARKS = 1 << 26, 1 << 21, 200
# The limit on the entries of one view's matrices, about 2 GB. Its heads skip further samples.
_MOST_ENTRIES, _FEWEST_ENTRIES = 1 << 29, 2048
# Where gradient descent goes on with all the samples, the heads are solved on this many.
_MOST_SOLVED = 20_000


class Member(Schema):
    chart: str
    kernel: str
    penalty: PositiveFloat
    share: PositiveFloat
    gain: PositiveFloat = 1.0  # from scores to logits, where probabilities are averaged
    front_end: str | None = None  # for signals
    band: NonNegativeInt | None = None  # the one band that it sees


class Blend(Schema):
    members: Annotated[list[Member], Field(min_length=1, max_length=1024)]
    landmarks: Annotated[int, Field(ge=1, le=20_000)]
    sharpness: PositiveFloat | None = None  # a factor on the logits; None in regression
    offsets: list[float] | None = None  # added to the logits, if the classes are uneven
    # By default, that of probabilities for classes of covariances, and else that of outputs.
    average: Literal["outputs", "probabilities"] | None = None
    # With these, the blend is a trainable network: its kernels are that many cosines each.
    cosines: Annotated[int, Field(ge=1, le=20_000)] | None = None
    epochs: NonNegativeInt = 0  # of gradient descent, after the heads are solved


def cosine_head(
    chart: str, kernel: str, features: int, width: int, space: Space, penalty: float = 1
) -> nn.RandomFeatureHead:
    """Each chart and kernel has other cosines, so that their errors average out."""
    seed = zlib.crc32(f"{space.seed} {chart} {kernel}".encode())
    options = {"width": width, "outputs": space.outputs, "seed": seed}
    with torch.device("cpu"):
        return nn.RandomFeatureHead(features, kernel, penalty, **options)


def _averaged(modules: list[Module], weights: list[float], average: str) -> Module:
    return modules[0] if len(modules) == 1 else nn.Ensemble(modules, weights, average=average)


def _fitted_view(
    members: list[Member], blend: Blend, average: str, examples: Examples, space: Space
) -> nn.Pipeline:
    view = View(members[0].front_end, members[0].chart, space, bool(blend.cosines))
    heads, most = list[Module](), _MOST_ENTRIES // max(_FEWEST_ENTRIES, math.prod(view.shape))
    examples = examples.part(
        some_of(len(examples), min(most, _MOST_SOLVED) if blend.epochs else most)
    )
    z = view.fit_transform(examples)
    bands = z.shape[1] if z.ndim > 2 else 1
    budget = _BEHIND_A_FRONT_END if space.are_signals else _ENTRIES_OF_LANDMARKS
    landmarks = min(blend.landmarks, max(_FEWEST_LANDMARKS, budget // z[0].numel()))
    for member in members:
        if member.band is not None and not member.band < bands > 1:
            raise ValueError(f"model.blend names a band that {view.text or 'the data'} lacks")
        # One band's features are smaller than those of all, and so is its penalty.
        penalty = member.penalty if member.band is None else float(f"{member.penalty / bands:.3g}")
        options = {"outputs": space.outputs, "band": member.band}
        options |= {} if member.kernel == "linear" else {"landmarks": landmarks}
        head = nn.KernelRidgeHead(member.kernel, penalty, **options)  # type: ignore[arg-type]
        if blend.cosines and member.kernel != "linear":
            sizes = z[0].numel(), blend.cosines
            head = cosine_head(member.chart, member.kernel, *sizes, space, member.penalty)
            head.to(space.dtype)
        head.fit(z, examples.y, weight=examples.weight)
        heads.append(head if average == "outputs" else nn.Pipeline(head, nn.Rescale(member.gain)))
    weights = [member.share for member in members]
    return nn.Pipeline(*view.front, *view.chart, _averaged(heads, weights, average))


@torch.no_grad()
def solved(blend: Blend, examples: Examples, space: Space) -> nn.Pipeline:
    """The blend as a module that is fitted on the examples, on the CPU."""
    has_probabilities = examples.has_classes and not space.are_signals
    average = blend.average or ("probabilities" if has_probabilities else "outputs")
    views: dict[tuple[str | None, str], list[Member]] = {}
    for member in blend.members:
        views.setdefault((member.front_end, member.chart), []).append(member)
    fitted = [_fitted_view(v, blend, average, examples, space) for v in views.values()]
    weights = [sum(member.share for member in members) for members in views.values()]
    ensemble = nn.Ensemble(fitted, weights, average=average)
    if average == "probabilities":
        return nn.Pipeline(ensemble, nn.Rescale(blend.sharpness))
    # The weights multiply each score's difference from the mean target.
    mean = np.average(target_table(examples.y, space.outputs).numpy(), 0, examples.weight.numpy())
    scale = sum(weights) * (blend.sharpness or 1)
    base = np.log(mean.clip(1e-6)) if examples.has_classes else mean
    if blend.offsets and len(blend.offsets) != len(base):
        raise ValueError("model.blend was chosen for other classes; remove it to choose again")
    base = base + (blend.offsets or 0)
    return nn.Pipeline(ensemble, nn.Rescale(scale, base - scale * mean))

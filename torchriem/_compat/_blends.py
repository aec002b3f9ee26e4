"""The two earlier networks of the model "auto": one for covariances, and one for signals."""

import dataclasses
import math

import torch
from torch import Tensor
from torch.nn import Module

from torchriem import nn
from torchriem._compat._charts import chart_steps, ridge_steps
from torchriem._compat._front_ends import front_end_steps
from torchriem._compat._tensors import Weights, holding, under
from torchriem._search import Blend, Layout, Member

_RIDGE_BEHIND_A_FRONT_END = 1e-4


def members_by_view(blend: Blend) -> list[list[Member]]:
    """In the order in which the views were stored and solved."""
    views: dict[tuple[str | None, str], list[Member]] = {}
    for member in blend.members:
        views.setdefault((member.front_end, member.chart), []).append(member)
    return list(views.values())


def _head(member: Member, landmarks: Tensor, coefficients: Tensor, offset: Tensor) -> Module:
    """Every kernel had a constant of one added, so the coefficients' sum is a bias."""
    head, wide = nn.KernelRidgeHead(member.kernel, member.penalty), coefficients.double()
    holding(head, bias=(wide.sum(0) + offset).to(landmarks), scale=landmarks.new_ones(()))
    if member.kernel == "linear":
        return holding(head, weight=(wide.T @ landmarks.double()).to(landmarks))
    origin = torch.zeros_like(landmarks[0])
    return holding(head, weight=coefficients.T, centres=landmarks, mean=origin)


def covariance_blend(blend: Blend, weights: Weights) -> nn.Pipeline:
    """It takes whitened matrices."""
    average = "outputs" if blend.sharpness is None else "probabilities"
    views, shares, offset = list[Module](), list[float](), weights["offset"]
    for place, members in enumerate(members_by_view(blend)):
        own, heads = under(weights, f"heads.{place}"), list[Module]()
        for member, coefficients in zip(members, own["coefficients"], strict=True):
            head = _head(member, own["landmarks"], coefficients, offset)
            heads.append(nn.Pipeline(head, nn.Rescale(member.gain)) if blend.sharpness else head)
        mixture = nn.Ensemble(heads, [member.share for member in members], average=average)
        views.append(nn.Pipeline(*chart_steps(members[0].chart, under(own, "chart")), mixture))
        shares.append(sum(member.share for member in members))
    network = nn.Pipeline(nn.Cast(offset.dtype), nn.Ensemble(views, shares, average=average))
    if blend.sharpness is not None:
        network.extend(nn.Pipeline(nn.Rescale(blend.sharpness), torch.nn.LogSoftmax(1)))
    return network


def _view_steps(member: Member, layout: Layout, weights: Weights) -> list[Module]:
    """From trials to features, which a new domain centres on its own mean."""
    sizes, shift = weights["sizes"], weights["shift"]
    steps = front_end_steps(str(member.front_end), layout, under(weights, "front"))
    if isinstance(steps[-1], nn.Waveform):
        holding(steps[-1], sizes=sizes, mixing=weights["mixing"], centre=weights["centre"])
    else:
        scale = holding(nn.ChannelScale(adapts=False), scale=sizes, offset=torch.zeros_like(sizes))
        steps += [scale, *ridge_steps(_RIDGE_BEHIND_A_FRONT_END)]
        steps += chart_steps(member.chart, under(weights, "chart"))
    centring = nn.FeatureScale(adapts=True, robust=False)
    return [*steps, holding(centring, mean=shift, scale=shift.new_ones(()))]


def _summed_heads(members: list[Member], slopes: Tensor, weights: Weights, share: float) -> Module:
    """The sum of a view's scores, over the `share` by which the ensemble multiplies it.

    The linear members of all views were one layer, on the features times the root of the share.
    """
    kernels = [member for member in members if member.kernel != "linear"]
    factor, zero = (len(kernels) + 1) / share, slopes.new_zeros(len(slopes))
    linear = holding(nn.KernelRidgeHead(), weight=slopes * math.sqrt(share) * factor, bias=zero)
    heads: list[Module] = [linear]
    for place, member in enumerate(kernels):
        own = under(weights, f"heads.{place}")
        heads.append(_head(member, own["landmarks"], own["coefficients"] * factor, zero))
    return nn.Ensemble(heads) if kernels else linear


def signal_blend(blend: Blend, layout: Layout, weights: Weights) -> nn.Pipeline:
    groups, total = members_by_view(blend), sum(member.share for member in blend.members)
    branches = [under(weights, f"branches.{place}") for place in range(len(groups))]
    shares = [sum(member.share for member in members) / total for members in groups]
    slopes = weights["linear.weight"].split([len(own["view.shift"]) for own in branches], 1)
    views = [
        nn.Pipeline(
            *_view_steps(members[0], dataclasses.replace(layout), under(own, "view")),
            _summed_heads(members, own_slopes, own, share),
        )
        for members, own, own_slopes, share in zip(groups, branches, slopes, shares, strict=True)
    ]
    network = nn.Pipeline(nn.Ensemble(views, shares), nn.Rescale(1.0, weights["linear.bias"]))
    if blend.sharpness is not None:
        network.append(torch.nn.LogSoftmax(1))
    return network

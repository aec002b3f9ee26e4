"""The earlier front end, which scaled its channels and had a module for every step of its text."""

import torch
from torch.nn import Module

from torchriem import nn
from torchriem._compat._tensors import Weights, holding, under
from torchriem._search import Layout, front_end


def front_end_steps(text: str, layout: Layout, weights: Weights) -> list[Module]:
    """A `Waveform` at the end is left unfitted, since its tensors were stored with the view."""
    gain, steps = weights["gain"][:, 0], front_end(text, layout)[0]
    names = (step.partition(":")[0].strip() for step in text.split("+"))
    places = [place for place, name in enumerate(names) if name != "covariance"]
    layers = (layer for layer in steps if not isinstance(layer, torch.nn.Flatten))
    for place, layer in zip(places, layers, strict=False):  # the last covariance had no place
        own = under(weights, f"steps.{place}")
        if isinstance(layer, nn.SpatioTemporalFilters):
            own["trained"] = gain.new_ones(1)
        holding(layer, **own)
    scale = nn.ChannelScale(signals=True, adapts=False)
    return [holding(scale, scale=1 / gain, offset=weights["offset"][:, 0]), *steps]

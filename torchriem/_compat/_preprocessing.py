"""The earlier preprocessing, which was one record of variances, shrinkage and whitener."""

from typing import Any

import torch
from torch import Tensor

from torchriem import nn
from torchriem._compat._tensors import holding

# What those versions applied to a singular sample, whatever today's default is.
_IF_SINGULAR = 1e-3
_ESTIMATOR_KEYS = ("df", "shrinkage_target", "fixed_trace")


def _scale_and_shrinkage(
    stored: dict[str, Any], are_signals: bool
) -> tuple[nn.ChannelScale, nn.Shrinkage]:
    is_shared = not isinstance(stored["scale"], Tensor)
    deviations = torch.as_tensor(stored["scale"], dtype=torch.float64, device="cpu").sqrt()
    offset = stored.get("offset")
    scale = holding(
        nn.ChannelScale(signals=are_signals, shared=is_shared),
        scale=deviations,
        offset=torch.zeros_like(deviations) if offset is None else offset[:, 0],
    )
    return scale, nn.Shrinkage(
        stored["shrinkage"],
        target="identity" if is_shared else "diagonal",
        if_singular=_IF_SINGULAR,
        single_precision=not is_shared and stored.get("whitener") is None,
    )


def covariance_steps(stored: dict[str, Any]) -> nn.Pipeline:
    steps = nn.Pipeline(*_scale_and_shrinkage(stored, are_signals=False))
    if stored.get("whitener") is not None:
        steps.append(holding(nn.Recenter(), whitener=stored["whitener"]))
    return steps


def signal_steps(stored: dict[str, Any], data: dict[str, Any]) -> nn.Pipeline:
    """`data` is that section of the config. Its estimator gave a new domain's mean."""
    scale, shrinkage = _scale_and_shrinkage(stored, are_signals=True)
    mixing, root = stored.get("whitener"), stored.get("mean_root")
    if mixing is None and root is None:
        return nn.Pipeline(scale)
    estimator, data = data["estimator"], {"fixed_trace": True} | data
    options = {} if estimator == "sample" else {key: data[key] for key in _ESTIMATOR_KEYS}
    # At a fixed trace the matrices hide the signals' size, so the network met them unscaled.
    scale.adapts = not (estimator == "tyler" and options["fixed_trace"])
    covariance = nn.Pipeline(nn.Covariance(estimator, **options), shrinkage)
    recenter = nn.Recenter(restore=True, covariance=covariance)
    if mixing is None:
        return nn.Pipeline(scale, holding(recenter, whitener=torch.linalg.inv(root)))
    if root is None:  # a federation takes the training mean to be I
        root = torch.eye(len(mixing), dtype=mixing.dtype, device="cpu")
    # A calibrated model stored the product of the two.
    whitener = torch.linalg.solve(root, mixing)
    return nn.Pipeline(scale, holding(recenter, whitener=whitener, restorer=root))

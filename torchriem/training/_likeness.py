"""Whether new samples are like those that a model was trained on."""

import math
import warnings

import numpy as np
from torch import Tensor

from torchriem.training._preprocessing import typical_scale, typical_variances

# A scale this many times the training data's, or this many times less, suggests other units.
_SUSPICIOUS_SCALE, _SUSPICIOUS_CHANNEL_SCALE = 100.0, 1e5


def warn_of_other_units(x: Tensor, scale: float | Tensor) -> None:
    everything = np.arange(len(x))
    if isinstance(scale, Tensor):
        logs = (typical_variances(x, everything) / scale.nan_to_num(posinf=math.nan)).log()
        ratio, channel = (
            logs.nanquantile(0.5).exp().item(),
            int(logs.nan_to_num().abs().argmax()),
        )
        findings = [
            (
                f"channel {channel % x.shape[-1]}'s scale",
                logs.flatten()[channel].exp().item(),
                _SUSPICIOUS_CHANNEL_SCALE,
            )
        ]
    else:
        ratio, findings = typical_scale(x, everything) / scale, []
    findings.insert(0, ("the input's scale", ratio, _SUSPICIOUS_SCALE))
    for what, ratio, limit in findings:
        if abs(math.log(ratio)) > math.log(limit):
            return warnings.warn(
                f"{what} is {ratio:.1e} times the training data's, so the predictions "
                "may be meaningless; check the units, or use adapt (--adapt)",
                stacklevel=6,
            )

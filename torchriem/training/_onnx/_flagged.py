"""What an exported graph computes: a model's outputs, and which of them can be trusted."""

import math

import torch
from torch import Tensor, nn

from torchriem._runtime import matrix_products
from torchriem.data.internal import NEGATIVE_TOLERANCE
from torchriem.linalg.internal import ASYMMETRY, is_definite, standardised, widened
from torchriem.training._onnx._outlines import Outlines


def _for_each_sample(mask: Tensor, count: int) -> Tensor:
    """Whether the mask holds throughout each sample. It may be about weights, and have no batch."""
    for axis, size in enumerate(mask.shape):
        if isinstance(size, torch.SymInt):
            return mask.movedim(axis, 0).reshape(count, -1).all(1)
    return mask.all()


def _are_covariances(x: Tensor) -> Tensor:
    """As `predict` demands: symmetric, not zero, and semidefinite but for rounding."""
    correlations = standardised(widened(x))
    is_symmetric = ((correlations - correlations.mH).abs() <= ASYMMETRY).flatten(-2).all(-1)
    lifted = correlations + NEGATIVE_TOLERANCE * torch.eye(x.shape[-1], device=x.device)
    return is_symmetric & (x.abs() > 0).flatten(-2).any(-1) & is_definite(lifted, 0.0)


class Flagged(nn.Module):
    """The probabilities or targets, and a boolean for each sample. It is only ever exported.

    `kind` is "covariances", "signals" or "points". Complex input has its parts on a last axis.
    """

    def __init__(self, module: nn.Module, kind: str, is_complex: bool, has_classes: bool) -> None:
        super().__init__()
        self.module, self.kind, self.outlines = module, kind, Outlines()
        self.is_complex, self.has_classes = is_complex, has_classes

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        with matrix_products(self.outlines) as masks:
            masks.append(x.abs() < math.inf)
            x = torch.complex(x[..., 0], x[..., 1]) if self.is_complex else x
            if self.kind == "covariances":
                masks.append(_are_covariances(x))
            elif self.kind == "signals":
                masks.append(((x - x[..., :1]).abs() > 0).flatten(1).any(1))
            outputs = self.module(x)
        outputs = outputs if self.has_classes else outputs.float()
        # Before the softmax, whose kernel may hide a NaN. A logit of minus infinity is valid.
        is_valid = ((outputs if self.has_classes else outputs.abs()) < math.inf).all(1)
        for mask in masks:
            is_valid = is_valid & _for_each_sample(mask, x.shape[0])
        return outputs.softmax(1).float() if self.has_classes else outputs, is_valid

"""Which layers cannot train on ranks, in a federation or with privacy, and what to do instead."""

from torch import nn

from torchriem.nn._domain_batch_norm import DomainSPDBatchNorm
from torchriem.nn._lie_batch_norm import LieBatchNorm
from torchriem.nn._normalisation import Normalisation
from torchriem.nn._pooling import KarcherPool, LogEuclideanPool

_PLAIN_NORMS = "for plain layers, use GroupNorm or LayerNorm"


def _obstacle(layer: nn.Module, use: str) -> str | None:
    tracks = getattr(layer, "track_running_stats", False)
    if use == "privacy":
        is_norm = isinstance(layer, Normalisation | nn.modules.batchnorm._BatchNorm)
        pools_batch = isinstance(layer, KarcherPool | LogEuclideanPool) and layer.dim == 0
        if is_norm or pools_batch or tracks:
            return (
                "couples the examples of a batch, which differential privacy cannot allow. Use "
                f"batch_norm=False and rescale the input by a public constant; {_PLAIN_NORMS}"
            )
    if use == "ranks" and (tracks or isinstance(layer, LieBatchNorm | DomainSPDBatchNorm)):
        return (
            "would keep other statistics on each rank, so it cannot be used with ranks. Train on "
            f"one process, or use SPDBatchNorm; {_PLAIN_NORMS}"
        )
    if use == "federation" and isinstance(layer, DomainSPDBatchNorm):
        return (
            "keeps each domain's statistics in one process, so it cannot be used with federation. "
            "Use SPDBatchNorm, and preprocessing.adapt to re-centre each client"
        )
    return None


def require_support(model: nn.Module, use: str) -> None:
    """Refuse a model with a layer that cannot take part in "ranks", "federation" or "privacy"."""
    for name, layer in model.named_modules():
        if obstacle := _obstacle(layer, use):
            raise ValueError(f"{name or 'the model'} ({type(layer).__name__}) {obstacle}")

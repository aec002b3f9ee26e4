"""Which layers cannot train on ranks, federate, be private or be exported, and the remedy."""

from torch import nn

from torchriem.manifolds import BuresWasserstein, Correlation
from torchriem.nn._covariance import Covariance
from torchriem.nn._domain_batch_norm import DomainSPDBatchNorm
from torchriem.nn._lie_batch_norm import LieBatchNorm
from torchriem.nn._normalisation import Normalisation
from torchriem.nn._pipeline import is_fitted
from torchriem.nn._pooling import KarcherPool, LogEuclideanPool
from torchriem.nn._ridge import KernelRidgeHead
from torchriem.nn._step import Step

_PLAIN_NORMS = "for plain layers, use GroupNorm or LayerNorm"


def _obstacle_to_sums(layer: nn.Module, is_private: bool) -> str | None:
    is_open, is_head = not is_fitted(layer), isinstance(layer, KernelRidgeHead)
    if is_open and is_head and layer._keeps_samples:
        return "keeps training samples, which no client sends. Use RandomFeatureHead"
    if is_open and not hasattr(layer, "sums"):
        return "cannot be fitted from sums. Fit it on public data first, or leave it out"
    if not isinstance(layer, Step) and any(p.requires_grad for p in layer.parameters(False)):
        return (
            "has weights that sums cannot fit. Freeze them with requires_grad_(False), or fit the "
            "other steps on public data first, so that gradients train the model"
        )
    if is_private and is_open and not (is_head or next(layer.children(), None)):
        return "has no private fit; only a linear head has. Fit it on public data first"
    if is_private and not type(layer).__module__.startswith(("torch.nn.", "torchriem.nn.")):
        return "could carry one example into another's sums. Apply it to the samples beforehand"
    return None


def _obstacle_to_export(layer: nn.Module) -> str | None:
    if isinstance(layer, Covariance) and layer.estimator in ("tyler", "student"):
        return (
            f"iterates the estimator {layer.estimator!r} on the data's values, so it cannot be "
            "exported. Export the model for covariances, or train it with 'ledoit-wolf' or 'oas'"
        )
    if isinstance(layer, KarcherPool):
        return "iterates on the data's values, so it cannot be exported. Use LogEuclideanPool"
    if isinstance(layer, DomainSPDBatchNorm) and not (layer.domains < 0).any():
        return (
            "has statistics only for its training domains, and an exported graph takes no domain. "
            "Export the copy that calibrate gives for some trials of the new recording"
        )
    manifold = vars(layer).get("manifold")
    is_off_log = isinstance(manifold, Correlation) and manifold.metric == "off-log"
    if is_off_log or isinstance(manifold, BuresWasserstein):
        return (
            f"needs eigenvectors under {manifold!r}, so it cannot be exported. Use SPD(), "
            "LogEuclideanSPD(), LogCholesky() or Correlation('cholesky')"
        )
    return None


def _obstacle(layer: nn.Module, use: str) -> str | None:
    if use.endswith("sums"):
        return _obstacle_to_sums(layer, use == "private sums")
    if use == "export":
        return _obstacle_to_export(layer)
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
            "keeps each domain's statistics in one process, so a federation's server has none. "
            "Set preprocessing.adapt, which makes each client a domain, or use SPDBatchNorm"
        )
    return None


def require_support(model: nn.Module, use: str) -> None:
    """Refuse a model with a layer that cannot take part in this `use`.

    That is "ranks", "federation", "privacy", "export", or a fit by "sums" or "private sums".
    """
    for name, layer in model.named_modules():
        if name.endswith(".while_training") and use == "export":  # eval mode does not read it
            continue
        if obstacle := _obstacle(layer, use):
            raise ValueError(f"{name or 'the model'} ({type(layer).__name__}) {obstacle}")

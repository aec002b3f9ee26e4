"""Layers for symmetric or Hermitian positive definite matrices."""

from torchriem.nn._batch_norm import SPDBatchNorm, SyncSPDBatchNorm
from torchriem.nn._bimap import BiMap
from torchriem.nn._covariance import Covariance
from torchriem.nn._domain_batch_norm import DomainSPDBatchNorm
from torchriem.nn._eigenvalue_layers import ExpEig, LogEig, PowEig, ReEig, SigmoidEig
from torchriem.nn._lie_batch_norm import LieBatchNorm
from torchriem.nn._logits import RiemannianLogits
from torchriem.nn._pooling import KarcherPool, LogEuclideanPool
from torchriem.nn._spdnet import SPDNet
from torchriem.nn._vectorize import Vectorize

__all__ = [
    "BiMap",
    "Covariance",
    "DomainSPDBatchNorm",
    "ExpEig",
    "KarcherPool",
    "LieBatchNorm",
    "LogEig",
    "LogEuclideanPool",
    "PowEig",
    "ReEig",
    "RiemannianLogits",
    "SPDBatchNorm",
    "SPDNet",
    "SigmoidEig",
    "SyncSPDBatchNorm",
    "Vectorize",
]

"""Layers for symmetric or Hermitian positive definite matrices, and the signals behind them."""

from torchriem.nn._batch_norm import SPDBatchNorm, SyncSPDBatchNorm
from torchriem.nn._bimap import BiMap
from torchriem.nn._covariance import Covariance
from torchriem.nn._domain_batch_norm import DomainSPDBatchNorm
from torchriem.nn._eigenvalue_layers import ExpEig, LogEig, PowEig, ReEig, SigmoidEig
from torchriem.nn._embeddings import DelayEmbedding, TimeBasis, TimeWindows
from torchriem.nn._evoked import Prototypes, Xdawn
from torchriem.nn._filter_bank import CausalFilterBank, FilterBank
from torchriem.nn._learned_filters import LearnedFilters, Wavelets
from torchriem.nn._lie_batch_norm import LieBatchNorm
from torchriem.nn._logits import RiemannianLogits
from torchriem.nn._momentum_batch_norm import MomentumSPDBatchNorm
from torchriem.nn._pooling import KarcherPool, LogEuclideanPool
from torchriem.nn._spdnet import SPDNet
from torchriem.nn._vectorize import Vectorize

__all__ = [
    "BiMap",
    "CausalFilterBank",
    "Covariance",
    "DelayEmbedding",
    "DomainSPDBatchNorm",
    "ExpEig",
    "FilterBank",
    "KarcherPool",
    "LearnedFilters",
    "LieBatchNorm",
    "LogEig",
    "LogEuclideanPool",
    "MomentumSPDBatchNorm",
    "PowEig",
    "Prototypes",
    "ReEig",
    "RiemannianLogits",
    "SPDBatchNorm",
    "SPDNet",
    "SigmoidEig",
    "SyncSPDBatchNorm",
    "TimeBasis",
    "TimeWindows",
    "Vectorize",
    "Wavelets",
    "Xdawn",
]

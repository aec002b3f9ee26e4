"""Layers for symmetric or Hermitian positive definite matrices, and the signals behind them."""

from torchriem.nn._adaptation import DomainAdaptation
from torchriem.nn._batch_norm import SPDBatchNorm, SyncSPDBatchNorm
from torchriem.nn._bimap import BiMap
from torchriem.nn._covariance import AsCovariance, Covariance
from torchriem.nn._covariance_pool import CovariancePool
from torchriem.nn._domain_batch_norm import DomainSPDBatchNorm
from torchriem.nn._eigenvalue_layers import ExpEig, LogEig, PowEig, ReEig, SigmoidEig
from torchriem.nn._embeddings import DelayEmbedding, RelativeJoints, TimeBasis, TimeWindows
from torchriem.nn._evoked import Prototypes, Xdawn
from torchriem.nn._familiarity import Familiarity
from torchriem.nn._few_shot import FewShot, Population
from torchriem.nn._filter_bank import BandCovariance, CausalFilterBank, FilterBank
from torchriem.nn._front_end import (
    Components,
    Decimate,
    SpatioTemporalFilters,
    TrialWhitening,
    Waveform,
)
from torchriem.nn._learned_filters import LearnedFilters, Wavelets
from torchriem.nn._lie_batch_norm import LieBatchNorm
from torchriem.nn._local_covariance import LocalCovariance
from torchriem.nn._logits import RiemannianLogits
from torchriem.nn._momentum_batch_norm import MomentumSPDBatchNorm
from torchriem.nn._pipeline import Concatenate, Ensemble, Pipeline
from torchriem.nn._pooling import KarcherPool, LogEuclideanPool
from torchriem.nn._power_chart import PowerChart
from torchriem.nn._random_features import RandomFeatureHead, RandomFeatures
from torchriem.nn._ridge import KernelRidgeHead
from torchriem.nn._scaling import Cast, ChannelScale, FeatureScale, Rescale
from torchriem.nn._shrinkage import LogVariance, NormalizeCovariance, Shrinkage
from torchriem.nn._spdnet import SPDNet
from torchriem.nn._stateful_filter import StatefulFilter
from torchriem.nn._tangent import Recenter, TangentSpace
from torchriem.nn._vectorize import Vectorize
from torchriem.nn._wide import WideBiMap

__all__ = [
    "AsCovariance",
    "BandCovariance",
    "BiMap",
    "Cast",
    "CausalFilterBank",
    "ChannelScale",
    "Components",
    "Concatenate",
    "Covariance",
    "CovariancePool",
    "Decimate",
    "DelayEmbedding",
    "DomainAdaptation",
    "DomainSPDBatchNorm",
    "Ensemble",
    "ExpEig",
    "Familiarity",
    "FeatureScale",
    "FewShot",
    "FilterBank",
    "KarcherPool",
    "KernelRidgeHead",
    "LearnedFilters",
    "LieBatchNorm",
    "LocalCovariance",
    "LogEig",
    "LogEuclideanPool",
    "LogVariance",
    "MomentumSPDBatchNorm",
    "NormalizeCovariance",
    "Pipeline",
    "Population",
    "PowEig",
    "PowerChart",
    "Prototypes",
    "RandomFeatureHead",
    "RandomFeatures",
    "ReEig",
    "Recenter",
    "RelativeJoints",
    "Rescale",
    "RiemannianLogits",
    "SPDBatchNorm",
    "SPDNet",
    "Shrinkage",
    "SigmoidEig",
    "SpatioTemporalFilters",
    "StatefulFilter",
    "SyncSPDBatchNorm",
    "TangentSpace",
    "TimeBasis",
    "TimeWindows",
    "TrialWhitening",
    "Vectorize",
    "Waveform",
    "Wavelets",
    "WideBiMap",
    "Xdawn",
]

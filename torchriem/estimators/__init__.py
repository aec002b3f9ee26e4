"""scikit-learn's estimators for covariance matrices, under pyRiemann's names."""

from torchriem.estimators._classifiers import MDM, FgMDM, KNearestNeighbor
from torchriem.estimators._clustering import Kmeans, Potato
from torchriem.estimators._confounds import RemoveConfounds
from torchriem.estimators._covariances import Covariances, ERPCovariances, XdawnCovariances
from torchriem.estimators._spatial_filters import CSP, SPoC
from torchriem.estimators._spectra import Coherences, CrossSpectra
from torchriem.estimators._tangent_space import Recenter, TangentSpace

__all__ = [
    "CSP",
    "MDM",
    "Coherences",
    "Covariances",
    "CrossSpectra",
    "ERPCovariances",
    "FgMDM",
    "KNearestNeighbor",
    "Kmeans",
    "Potato",
    "Recenter",
    "RemoveConfounds",
    "SPoC",
    "TangentSpace",
    "XdawnCovariances",
]

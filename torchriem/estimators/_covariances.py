"""From trials to covariance matrices."""

from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from sklearn.base import TransformerMixin
from torch import Tensor

from torchriem._errors import require_choice
from torchriem.estimators._base import OnArrays, classes_of, like
from torchriem.estimators._spatial_filters import generalised_eigenpairs
from torchriem.linalg.internal import standardised
from torchriem.stats import covariance

_NAMES = {"scm": "sample", "cov": "sample", "corr": "sample", "lwf": "ledoit-wolf", "oas": "oas"}
_NAMES |= {"tyl": "tyler", "stu": "student"}


def _estimate(x: Tensor, estimator: str, assume_centered: bool = False, nu: float = 5) -> Tensor:
    require_choice("estimator", estimator, tuple(_NAMES))
    if estimator == "scm" and x.shape[-1] > 1:
        # The default is a single product, and NumPy has the least overhead around it.
        z = x.numpy()
        if not assume_centered:
            z = z - z[..., :1]  # so that a constant channel is exactly zero
            z -= (z @ np.full(z.shape[-1], 1 / z.shape[-1]))[..., None]
        with np.errstate(invalid="ignore"):
            matrices = z @ (z.conj() if x.is_complex() else z).mT
        if np.isfinite(matrices.diagonal(0, -2, -1)).all():  # or else the fault is named below
            return torch.from_numpy(np.divide(matrices, z.shape[-1], out=matrices))
    df = None if estimator != "stu" else nu
    matrices = covariance(x, _NAMES[estimator], assume_centered=assume_centered, df=df)
    return standardised(matrices) if estimator == "corr" else matrices


class Covariances(TransformerMixin, OnArrays):
    """Trials (N, channels, time), real or complex, to their covariances (N, channels, channels).

    Args:
        estimator: "scm" divides by the number of time points, and "cov" by one less. "corr" gives
            correlations. "lwf" and "oas" shrink, and "tyl" and "stu" resist outliers; see
            `stats.covariance`.
        assume_centered: do not remove each trial's mean.
        nu: the degrees of freedom for "stu".

    Example:
        >>> import numpy as np
        >>> from torchriem.estimators import Covariances
        >>> Covariances().fit_transform(np.array([[[1.0, 3.0], [4.0, 0.0]]]))
        array([[[ 1., -2.],
                [-2.,  4.]]])
    """

    def __init__(
        self, estimator: str = "scm", *, assume_centered: bool = False, nu: float = 5
    ) -> None:
        self.estimator, self.assume_centered, self.nu = estimator, assume_centered, nu

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """There is nothing to learn."""
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        x = self._array(X, False)
        return like(_estimate(x, self.estimator, self.assume_centered, self.nu), X)


class _WithPrototypes(TransformerMixin, OnArrays):
    classes: ArrayLike | None
    estimator: str
    P_: np.ndarray

    def _evoked(self, x: Tensor, y: ArrayLike) -> Tensor:
        """(classes, channels, time)"""
        present, codes = classes_of(y, len(x))
        wanted = present if self.classes is None else np.asarray(self.classes)
        members = torch.from_numpy(wanted[:, None] == present[codes]).to(x)
        if not members.any(1).all():
            raise ValueError(f"classes lists {wanted.tolist()}, and y has {present.tolist()}")
        return torch.tensordot(members / members.sum(1, keepdim=True), x, 1)

    def _trial_rows(self, x: Tensor) -> Tensor:
        return x

    def transform(self, X: ArrayLike) -> np.ndarray:
        self._require_fitted()
        x, prototypes = self._array(X, False), torch.from_numpy(self.P_)
        if x.shape[-1] != prototypes.shape[-1]:
            raise ValueError(
                f"the prototypes have {prototypes.shape[-1]} time points, and X has {x.shape[-1]}"
            )
        rows = [prototypes.expand(len(x), -1, -1), self._trial_rows(x)]
        return like(_estimate(torch.cat(rows, 1), self.estimator), X)


class ERPCovariances(_WithPrototypes):
    """The covariance of each trial together with every class's mean trial, which comes first.

    Barachant and Congedo, "A plug and play P300 BCI using information geometry", 2014.

    Args:
        classes: those whose means are used; by default all.
        estimator: as in `Covariances`.
        svd: keep this many principal components of each mean.

    Attributes:
        P_: the means, one above the other.

    Example:
        >>> import numpy as np
        >>> from torchriem.estimators import ERPCovariances
        >>> x = np.random.default_rng(0).normal(size=(10, 3, 50))
        >>> ERPCovariances().fit_transform(x, np.arange(10) % 2).shape
        (10, 9, 9)
    """

    def __init__(
        self, classes: ArrayLike | None = None, estimator: str = "scm", svd: int | None = None
    ) -> None:
        self.classes, self.estimator, self.svd = classes, estimator, svd

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        means = self._evoked(self._array(X, True), y).numpy()
        if self.svd is not None:
            if not (isinstance(self.svd, int | np.integer) and self.svd > 0):
                raise ValueError(f"svd must be None or a positive count, not {self.svd!r}")
            means = np.linalg.svd(means, full_matrices=False)[0][..., : self.svd].conj().mT @ means
        self.P_ = np.concatenate(means)
        return self


class XdawnCovariances(_WithPrototypes):
    """`ERPCovariances` behind each class's xDAWN filters, which maximise its evoked power.

    Rivet, Souloumiac, Attina and Gibert, "xDAWN algorithm to enhance evoked potentials", 2009.

    Args:
        nfilter: how many filters each class has.
        applyfilters: filter the trials too, and not only the means.
        classes, estimator: as in `ERPCovariances`.
        xdawn_estimator: that of the covariances from which the filters are found.
        baseline_cov: the noise's covariance; by default that of all trials.

    Attributes:
        filters_, patterns_: (classes * nfilter, channels).
        P_: the filtered means.

    Example:
        >>> import numpy as np
        >>> from torchriem.estimators import XdawnCovariances
        >>> x = np.random.default_rng(0).normal(size=(10, 8, 50))
        >>> XdawnCovariances(nfilter=2).fit_transform(x, np.arange(10) % 2).shape
        (10, 8, 8)
    """

    def __init__(
        self,
        nfilter: int = 4,
        applyfilters: bool = True,
        classes: ArrayLike | None = None,
        estimator: str = "scm",
        xdawn_estimator: str = "scm",
        baseline_cov: ArrayLike | None = None,
    ) -> None:
        self.nfilter, self.applyfilters, self.classes = nfilter, applyfilters, classes
        self.estimator, self.xdawn_estimator = estimator, xdawn_estimator
        self.baseline_cov = baseline_cov

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        x = self._array(X, True)
        means, noise = self._evoked(x, y), self.baseline_cov
        if noise is None:
            noise = _estimate(x.transpose(0, 1).flatten(1), self.xdawn_estimator).numpy()
        noise, filters, patterns = np.asarray(noise), [], []
        for evoked in _estimate(means, self.xdawn_estimator).numpy():
            vectors = generalised_eigenpairs(evoked, noise, self.nfilter)[1][:, ::-1]
            vectors = vectors[:, : self.nfilter]
            sizes = np.linalg.norm(vectors, axis=0)
            filters.append((vectors / sizes).conj().T)
            patterns.append((noise @ vectors * sizes).T)
        self.filters_, self.patterns_ = np.concatenate(filters), np.concatenate(patterns)
        self.P_ = np.concatenate(np.array(filters) @ means.numpy())
        return self

    def _trial_rows(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self.filters_).to(x) @ x if self.applyfilters else x

"""Removing what site, age and the like explain."""

import warnings
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from torchriem.estimators._base import Metric
from torchriem.estimators._tangent_space import TangentSpace
from torchriem.stats.internal import Encoding


class RemoveConfounds(TransformerMixin, BaseEstimator):
    """Subtracts the least-squares effect of `confounds` from features (N, d) or matrices (N, n, n).

    Matrices are corrected in the tangent space at their mean, and come back as matrices. The effect
    is estimated in `fit` alone, so in a pipeline each training fold has its own. With
    scikit-learn's metadata routing on, pass `params={"confounds": table}` to cross-validation.

    `confounds` has a row for each sample: an array or a DataFrame. Floats are
    quantities and text is groups. Integers are groups if they have few values. A group that `fit`
    did not see gets the mean effect of those that it saw, with a warning.

    Snoek, Miletić and Scholte, "How to control for confounds in decoding analyses of neuroimaging
    data", NeuroImage, 2019.

    Args:
        metric: for matrices, as in `TangentSpace`. Under "euclid" they may become indefinite.

    Example:
        >>> import numpy as np
        >>> from torchriem.estimators import RemoveConfounds
        >>> x, sites = np.array([[1.0], [3.0], [11.0], [13.0]]), ["a", "a", "b", "b"]
        >>> RemoveConfounds().fit_transform(x, confounds=sites).round(6).ravel()
        array([6., 8., 6., 8.])
    """

    __metadata_request__fit: ClassVar = {"confounds": True}
    __metadata_request__transform: ClassVar = {"confounds": True}

    def __init__(self, metric: Metric = "riemann") -> None:
        self.metric = metric

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags

    def _vectors(self, X: ArrayLike, confounds: Any, is_fit: bool) -> np.ndarray:
        if confounds is None:
            raise ValueError(
                "RemoveConfounds got no confounds. In a pipeline, call sklearn.set_config("
                "enable_metadata_routing=True) and pass confounds=...; in cross-validation, pass "
                "params={'confounds': ...} and leave `scoring` unset, since named scorers drop them"
            )
        if self.space_ is None:
            return validate_data(self, X, reset=is_fit, dtype=float)
        return self.space_.fit_transform(X) if is_fit else self.space_.transform(X)

    def _design(self, confounds: Any, count: int) -> np.ndarray:
        design = self._encoding.matrix(confounds, allow_unseen=True)
        if len(design) != count:
            raise ValueError(
                f"X has {count} samples, and confounds {len(design)} rows. In cross-validation, "
                "pass an array or a DataFrame, since a dict is not split into folds"
            )
        try:
            self._encoding.matrix(confounds)
        except ValueError as error:
            warnings.warn(f"{error}. It gets the mean effect of those", stacklevel=4)
        return design

    def fit(self, X: ArrayLike, y: Any = None, *, confounds: Any = None) -> Self:
        self.space_ = TangentSpace(self.metric) if np.ndim(X) == 3 else None
        vectors = self._vectors(X, confounds, True)
        self._encoding = Encoding.of(confounds)
        design = self._design(confounds, len(vectors))
        self._centre, sizes = (
            design.mean(0),
            np.where(np.ptp(design, axis=0), design.std(0), np.inf),
        )
        slopes, _, rank, _ = np.linalg.lstsq((design - self._centre) / sizes, vectors, 1e-9)
        if rank >= len(design) - 1:
            raise ValueError("the confounds tell every sample apart, so nothing would be left")
        self.coef_ = slopes.T / sizes
        return self

    def transform(self, X: ArrayLike, confounds: Any = None) -> np.ndarray:
        check_is_fitted(self, "coef_")
        vectors = self._vectors(X, confounds, False)
        rest = vectors - (self._design(confounds, len(vectors)) - self._centre) @ self.coef_.T
        return rest if self.space_ is None else self.space_.inverse_transform(rest)

    def fit_transform(self, X: ArrayLike, y: Any = None, *, confounds: Any = None) -> np.ndarray:
        return self.fit(X, confounds=confounds).transform(X, confounds)

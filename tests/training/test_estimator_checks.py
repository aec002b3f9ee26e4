"""scikit-learn's own checks, through an adapter that makes matrices of their rows."""

import numpy as np
import pytest
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, TransformerMixin, clone
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import parametrize_with_checks
from sklearn.utils.validation import check_is_fitted, validate_data

from torchriem import SPDClassifier, SPDRegressor

pytestmark = pytest.mark.integration


class OnRows(TransformerMixin, BaseEstimator):
    """A row is the logarithm of a diagonal matrix. All else goes to the estimator untouched."""

    def __init__(self, estimator):
        self.estimator = estimator

    def __sklearn_tags__(self):
        tags = get_tags(self.estimator)
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = True, False
        return tags

    def matrices(self, X, reset=False):
        if not reset:
            check_is_fitted(self)
        X = validate_data(self, X, reset=reset, dtype=float)
        return np.exp(4 * np.tanh(X / 20))[:, None] * np.eye(X.shape[1])

    def fit(self, X, y, sample_weight=None):
        x = self.matrices(X, reset=True)
        self.estimator_ = clone(self.estimator).fit(x, y, sample_weight=sample_weight)
        if hasattr(self.estimator_, "classes_"):
            self.classes_ = self.estimator_.classes_
        return self

    def call(self, method, X):
        x = self.matrices(X)
        return getattr(self.estimator_, method)(x)

    def predict(self, X):
        return self.call("predict", X)

    def transform(self, X):
        return self.call("transform", X)


class RowClassifier(ClassifierMixin, OnRows):
    def predict_proba(self, X):
        return self.call("predict_proba", X)

    def decision_function(self, X):
        return self.call("decision_function", X)


class RowRegressor(RegressorMixin, OnRows):
    pass


SETTINGS = {"epochs": 15, "dtype": "float64", "random_state": 0}


@parametrize_with_checks(
    [
        RowClassifier(SPDClassifier(dtype="float64")),
        RowRegressor(SPDRegressor(dtype="float64")),
        RowClassifier(SPDClassifier("tangent", **SETTINGS)),
        RowClassifier(SPDClassifier("spdnet", **SETTINGS)),
        RowRegressor(SPDRegressor("tangent", **SETTINGS)),
    ],
    expected_failed_checks=lambda _: {
        "check_sample_weight_equivalence_on_dense_data": "batches and folds count a weight once"
    },
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_scikit_learns_checks(estimator, check):
    check(estimator)

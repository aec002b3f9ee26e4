"""The scikit-learn estimators."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import (
    ClassifierMixin,
    RegressorMixin,
)
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import check_array, column_or_1d
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from torch import Tensor

from torchriem.training._abstention import Abstain, label_sets
from torchriem.training._architectures import Factory
from torchriem.training._estimator_base import Estimator
from torchriem.training._estimator_inputs import Groups, plain


@dataclass(eq=False, repr=False, kw_only=True)
class _Classifier(ClassifierMixin, Estimator):
    class_weight: str | dict[Any, float] | None = None

    __metadata_request__predict_proba: ClassVar = {"groups": True}
    __metadata_request__decision_function: ClassVar = {"groups": True}
    __metadata_request__score: ClassVar = {"groups": True}
    _task_name: ClassVar = "classification"

    def _checked_y(self, y: ArrayLike) -> np.ndarray:
        labels = column_or_1d(y, warn=True)
        if type_of_target(labels, input_name="y") == "continuous":
            raise ValueError(
                "Unknown label type: continuous. To predict a quantity, use SPDRegressor"
            )
        check_classification_targets(labels)
        return labels

    def _settings(self, y: np.ndarray) -> dict[str, Any]:
        values, weights = super()._settings(y), self.class_weight
        if isinstance(weights, dict):  # a key names the class that it equals: 1 names 1.0 and True
            texts = {label: str(label) for label in np.unique(y).tolist()}
            weights = {texts.get(key, str(key)): weight for key, weight in weights.items()}
        values["training"]["class_weights"] = weights
        return values

    def _keep_classes(self, y: np.ndarray) -> None:
        self.classes_ = np.unique(y)

    def _logits(self, X: ArrayLike, groups: Groups) -> Tensor:
        outputs = self._outputs(X, groups)
        # A class may have fallen wholly into the validation groups, or have no weight.
        logits = (outputs.amin(1, keepdim=True) - 1e3).repeat(1, len(self.classes_))
        logits[:, np.searchsorted(self.classes_, self.model_.classes)] = outputs
        return logits

    def decision_function(self, X: ArrayLike, groups: Groups = None) -> np.ndarray:
        """Logits (N, classes); for two classes, the log-odds (N,) of the second."""
        logits = self._logits(X, groups).numpy()
        return logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits

    def predict_proba(self, X: ArrayLike, groups: Groups = None) -> np.ndarray:
        return self._logits(X, groups).softmax(1).numpy()

    def predict(
        self, X: ArrayLike, groups: Groups = None, *, abstain: Abstain = None
    ) -> np.ndarray:
        """The labels. `abstain` withholds some, as in `Model.predict`."""
        labels = self._predictions(X, groups, abstain)
        return labels.astype(self.classes_.dtype) if abstain is None else labels

    def predict_set(
        self, X: ArrayLike, coverage: float = 0.9, *, groups: Groups = None
    ) -> np.ndarray:
        """Booleans (N, classes) that hold the true class; see `Model.predict_set`."""
        outputs = self._outputs(X, groups)
        sets = np.zeros((len(outputs), len(self.classes_)), bool)
        columns = np.searchsorted(self.classes_, self.model_.classes)
        sets[:, columns] = label_sets(self.model_, outputs, coverage)
        return sets

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: Groups = None,
    ) -> float:
        """The accuracy."""
        predicted = self.predict(X, groups)
        return float(accuracy_score(plain(y), predicted, sample_weight=plain(sample_weight)))


@dataclass(eq=False, repr=False)
class SPDClassifier(_Classifier):
    """Classifies covariances (N, n, n) or (N, bands, n, n), or signals (N, channels, time).

    It trains as `torchriem train` does. It takes `mne.Epochs` too, without their stimulus and bad
    channels, and trials of unequal length as a list. `model` is "auto", "tangent", "spdnet", the
    lower-case name of one of `torchriem.models`, whose arguments go in `options`, or your own: a
    function (sample_shape, outputs) -> nn.Module, or a module to start from. The other parameters
    are the config keys of the same names, where None leaves the value to the training data.
    `class_weight` is "balanced" or a dict, and `loss` a function (outputs, targets).

    With `adapt`, every method adapts to each of its `groups`, from their unlabelled trials.
    `adapt="balanced"` states that each has the classes in their training shares.

    Attributes:
        classes_: the labels.
        model_: the trained `Model`; its `save` writes a file for `torchriem predict`.
        module_: the same as one nn.Module, from raw samples to logits.
        history_: the losses of each epoch.
        n_features_in_: the length of X's second axis.

    Example:
        >>> import numpy as np
        >>> from torchriem import SPDClassifier
        >>> x, y = np.random.default_rng(0).normal(size=(40, 3, 20)), np.arange(40) % 2
        >>> x[y == 1, 0] *= 4
        >>> SPDClassifier(random_state=0).fit(x[:30], y[:30]).score(x[30:], y[30:])
        1.0
    """

    model: str | Factory = "auto"
    _: KW_ONLY
    n_jobs: int | None = None
    front_end: str | None = None
    options: dict[str, Any] | None = None


@dataclass(eq=False, repr=False)
class SPDNetClassifier(_Classifier):
    """`SPDClassifier("spdnet")`, whose first parameter is the network's `dims`.

    Example:
        >>> import numpy as np
        >>> from torchriem import SPDNetClassifier
        >>> x, y = np.random.default_rng(0).normal(size=(20, 6, 50)), np.arange(20) % 2
        >>> SPDNetClassifier((6, 4), epochs=5).fit(x, y).transform(x).shape
        (20, 10)
    """

    dims: Sequence[int] | None = field(default=None, kw_only=False)


@dataclass(eq=False, repr=False)
class SPDRegressor(RegressorMixin, Estimator):
    """Predicts y (N,) or (N, targets), with the inputs and the parameters of `SPDClassifier`.

    Example:
        >>> import numpy as np
        >>> from torchriem import SPDRegressor
        >>> x, effort = np.random.default_rng(0).normal(size=(40, 3, 200)), np.linspace(0, 2, 40)
        >>> x[:, 0] *= np.exp(effort)[:, None]
        >>> SPDRegressor("tangent").fit(x[::2], effort[::2]).score(x[1::2], effort[1::2]) > 0.9
        True
    """

    model: str | Factory = "auto"
    _: KW_ONLY
    n_jobs: int | None = None
    front_end: str | None = None
    options: dict[str, Any] | None = None

    __metadata_request__score: ClassVar = {"groups": True}
    _task_name: ClassVar = "regression"

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _checked_y(self, y: ArrayLike) -> np.ndarray:
        return check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")

    def predict(self, X: ArrayLike, groups: Groups = None, *, abstain: bool = False) -> np.ndarray:
        """The targets. With `abstain`, they are NaN for a sample that is not familiar."""
        return self._predictions(X, groups, abstain)

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: Groups = None,
    ) -> float:
        """R2, averaged over the targets."""
        predicted = self.predict(X, groups)
        return float(r2_score(plain(y), predicted, sample_weight=plain(sample_weight)))

"""The scikit-learn estimators."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import (
    BaseEstimator,
    ClassifierMixin,
    ClassNamePrefixFeaturesOutMixin,
    RegressorMixin,
    TransformerMixin,
)
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import check_array, check_consistent_length, check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from torchriem._runs import Design, make_split
from torchriem._runtime import in_any_grad_mode, without_autocast
from torchriem.data import Dataset
from torchriem.data.internal import as_weights, column_names, is_epochs
from torchriem.nn import Pipeline
from torchriem.training._architectures import Factory, with_architecture
from torchriem.training._architectures._architecture import NORM_OPTIONS
from torchriem.training._config import Config
from torchriem.training._estimator_inputs import Groups, checked_groups, dataset_from, doubts, plain
from torchriem.training._fitting import Fit
from torchriem.training._loop import GRADIENT_KEYS, Loss
from torchriem.training._model import Adapt
from torchriem.training._tasks import task_named

_SECTIONS = {
    "data": ("kind", "estimator", "df", "bands", "sfreq"),
    "preprocessing": ("whiten", "shrinkage", "adapt"),
    "model": ("input", "dims", "eps", "relative", "batch_norm", *NORM_OPTIONS),
    "split": ("validation_fraction",),
    "training": (*(key for key in GRADIENT_KEYS if key != "loss"), "dtype", "device"),
}
_NO_GROUPS = (
    "adapt centres each group on its own mean, but {} got no groups, so all samples are taken "
    "as one recording. Pass groups; in cross-validation, enable scikit-learn's metadata routing, "
    "pass params={{'groups': groups}} and leave `scoring` unset. cross_val_predict "
    "never hands groups to predict"
)


@dataclass(eq=False, repr=False, kw_only=True)
class _Estimator(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    dims: Sequence[int] | None = None
    eps: float = 1e-4
    relative: bool = True
    batch_norm: bool = False
    method: str = "flow"
    steps: int | None = None
    detach_mean: bool = False
    dispersion: bool = False
    momentum: float = 0.1
    epochs: int | None = None
    batch_size: int = 64
    optimizer: str = "adam"
    lr: float | None = None
    manifold_lr: float | None = None
    loss: Loss | str | None = None
    weight_decay: float | None = None
    validation_fraction: float = 0.0
    patience: int | None = None
    whiten: bool = True
    shrinkage: float | str = "auto"
    adapt: Adapt = False
    kind: str | None = None
    input: str | None = None
    estimator: str = "sample"
    df: float | None = None
    bands: Sequence[Any] | None = None
    sfreq: float | None = None
    dtype: str = "float32"
    device: str = "cpu"
    random_state: int | np.random.RandomState | None = None
    verbose: bool = False

    # With metadata routing on, groups reach every method unless they are turned away.
    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True}
    __metadata_request__transform: ClassVar = {"groups": True}
    __metadata_request__score: ClassVar = {"groups": True}
    _task_name: ClassVar[str]
    _has_groups = True  # for estimators that were pickled without it

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        tags.transformer_tags.preserves_dtype = [self.dtype]
        return tags

    def _checked_y(self, y: ArrayLike) -> np.ndarray:
        raise NotImplementedError

    def _settings(self, y: np.ndarray) -> dict[str, Any]:
        values: dict[str, Any] = {
            section: {key: getattr(self, key) for key in keys}
            for section, keys in _SECTIONS.items()
        }
        values["task"], values["split"]["test_fraction"] = self._task_name, 0
        values["training"]["n_jobs"] = getattr(self, "n_jobs", None)
        values["model"] |= {key: getattr(self, key, None) for key in ("front_end", "options")}
        seed = self.random_state
        is_number = isinstance(seed, int | np.integer)
        return values | {"seed": seed if is_number else check_random_state(seed).randint(2**31)}

    @in_any_grad_mode
    @without_autocast
    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: Groups = None,
        *,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """`groups` keeps a subject out of both training and validation, and serves `adapt`."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None"
            )
        labels = self._checked_y(plain(y))
        config = Config.parse(self._settings(labels), type(self).__name__)
        architecture, config = with_architecture(config, getattr(self, "model", None), self.loss)
        dataset, features = dataset_from(X, config.data)
        for key in ("estimator", "sfreq") if dataset.signals is None else ():
            if getattr(self, key) not in (None, "sample"):
                warnings.warn(f"X holds covariances, so {key} has no effect", stacklevel=4)
        config = config.with_values({"data.sfreq": dataset.sfreq or config.data.sfreq})
        if groups is None and self.adapt:
            warnings.warn(_NO_GROUPS.format("fit"), stacklevel=4)
            groups = np.zeros(len(labels))
        dataset.y, dataset.groups = labels, checked_groups(groups)
        dataset.target_names = column_names(y) if labels.ndim > 1 else None
        if sample_weight is not None:
            weights = np.asarray(plain(sample_weight))
            weights = np.full(len(labels), weights) if weights.ndim == 0 else weights
            dataset.sample_weight = as_weights(weights, "sample_weight")
        check_consistent_length(dataset.X, labels, dataset.groups, dataset.sample_weight)
        strata = task_named(config.task).strata(dataset)
        stops_early = self.patience is not None
        # With nothing to hold out, ties need not be looked for.
        read = Design.of if stops_early or self.validation_fraction else Design.as_read
        split = make_split(read(dataset, strata), None, config.split, config.seed, stops_early)
        fit = Fit.start(dataset, split, config, architecture, progress=self.verbose)
        are_known = is_epochs(X) or fit.config.model.input == "points"
        for note in doubts(dataset, are_known) + fit.notes:
            warnings.warn(note, stacklevel=4)
        fit.loop.run(lambda: None, "training" if self.verbose else None)
        self.model_, self.history_, self.n_features_in_ = fit.model, fit.loop.history, features
        self._n_features_out = fit.model._features_at(dataset, np.arange(1)).shape[1]
        self._has_groups = dataset.groups is not None and len(np.unique(dataset.groups)) > 1
        self._keep_classes(labels)
        return self

    @property
    def module_(self) -> Pipeline:
        """The trained model as one nn.Module, from raw samples to logits or targets."""
        check_is_fitted(self, "model_")
        return self.model_.module

    def _keep_classes(self, y: np.ndarray) -> None:
        pass

    def _new_data(self, X: ArrayLike, groups: Groups) -> tuple[Dataset, np.ndarray | None, Adapt]:
        check_is_fitted(self, "model_")
        config = self.model_._config
        if groups is None and config.preprocessing.adapt and self._has_groups:
            warnings.warn(_NO_GROUPS.format("prediction"), stacklevel=4)
        return self._new_dataset(X), checked_groups(groups), config.preprocessing.adapt

    def _new_dataset(self, X: ArrayLike) -> Dataset:
        model = self.model_
        if is_epochs(X):
            return model._dataset_of_epochs(X)
        return dataset_from(X, model._config.data, model._channels)[0]

    def _outputs(self, X: ArrayLike, groups: Groups) -> Tensor:
        data = self._new_data(X, groups)
        return self.model_._outputs(*data).double()

    def transform(self, X: ArrayLike, groups: Groups = None) -> np.ndarray:
        """The features (N, any) that the head takes; for an ensemble, those of all members."""
        data = self._new_data(X, groups)
        return self.model_._features(*data).numpy()

    def calibrate(self, X: ArrayLike) -> Self:
        """A copy that is adapted to these unlabelled trials of one new recording.

        It predicts that recording's further trials one at a time, and takes no more from them.
        """
        check_is_fitted(self, "model_")
        calibrated = copy.copy(self)
        calibrated.model_ = self.model_._calibrated(self._new_dataset(X))
        return calibrated

    def fit_transform(
        self, X: ArrayLike, y: Any = None, groups: Groups = None, **options: Any
    ) -> np.ndarray:
        return self.fit(X, y, groups, **options).transform(X, groups)


@dataclass(eq=False, repr=False, kw_only=True)
class _Classifier(ClassifierMixin, _Estimator):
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

    def predict(self, X: ArrayLike, groups: Groups = None) -> np.ndarray:
        best = self._logits(X, groups).argmax(1).numpy()
        return self.classes_[best]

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
class SPDRegressor(RegressorMixin, _Estimator):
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

    def predict(self, X: ArrayLike, groups: Groups = None) -> np.ndarray:
        outputs = self._outputs(X, groups)
        return self.model_._task.predictions(outputs)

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

"""The scikit-learn estimator."""

import warnings
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import check_consistent_length, check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from torchriem._runtime import in_any_grad_mode, without_autocast
from torchriem.data import Dataset
from torchriem.data.internal import LoadOptions, samples_array, to_covariances
from torchriem.training._config import Config
from torchriem.training._fitting import Fit
from torchriem.training._splits import make_split

_SECTIONS = {
    "data": ("kind", "estimator", "df", "bands", "sfreq"),
    "preprocessing": ("whiten", "shrinkage", "adapt"),
    "model": ("dims", "batch_norm"),
    "split": ("validation_fraction",),
    "training": ("epochs", "batch_size", "lr", "weight_decay", "patience", "dtype", "device"),
}
_NO_GROUPS = (
    "adapt centres each group on its own mean, but {} got no groups, so all samples are taken "
    "as one recording. Pass groups; in cross-validation, enable scikit-learn's metadata routing, "
    "pass params={{'groups': groups}} and leave `scoring` unset"
)


def _covariances(x: ArrayLike, options: LoadOptions) -> Tensor:
    array = samples_array(x)
    if array.ndim != 3 or not array.size:
        raise ValueError(
            f"X must be covariances (N, n, n) or signals (N, channels, time), not {array.shape}"
        )
    return to_covariances(array, options, "X")


def _vector(values: ArrayLike | Tensor, warn: bool = False) -> np.ndarray:
    return column_or_1d(
        values.numpy(force=True) if isinstance(values, Tensor) else values, warn=warn
    )


def _weights_by_text(weights: dict[Any, float], classes: np.ndarray) -> dict[str, float]:
    """A key names the class that it equals, so 1 names 1.0 and True."""
    texts = {label: str(label) for label in classes.tolist()}
    return {texts.get(key, str(key)): weight for key, weight in weights.items()}


class SPDNetClassifier(ClassifierMixin, BaseEstimator):
    """An SPDNet on covariances (N, n, n) or signals (N, channels, time).

    It trains as `torchriem train` does. The parameters are the config keys of the same names,
    and None picks a value from the training data's size. `class_weight` is "balanced" or a
    dict. With `adapt`, `fit` and `predict` centre each of their `groups` on its own mean.

    Attributes:
        classes_: the labels.
        model_: the trained `Model`; its `save` writes a file for `torchriem predict`.
        history_: the losses of each epoch.
    """

    # With metadata routing on, groups reach every method unless they are turned away.
    __metadata_request__fit: ClassVar = {"groups": True}
    __metadata_request__predict: ClassVar = {"groups": True}
    __metadata_request__predict_proba: ClassVar = {"groups": True}
    __metadata_request__score: ClassVar = {"groups": True}

    def __init__(
        self,
        dims: Sequence[int] | None = None,
        *,
        batch_norm: bool = False,
        epochs: int | None = None,
        batch_size: int = 64,
        lr: float | None = None,
        weight_decay: float | None = None,
        class_weight: str | dict[Any, float] | None = None,
        validation_fraction: float = 0.0,
        patience: int | None = None,
        whiten: bool = True,
        shrinkage: float | str = "auto",
        adapt: bool = False,
        kind: str | None = None,
        estimator: str = "sample",
        df: float | None = None,
        bands: Sequence[Any] | None = None,
        sfreq: float | None = None,
        dtype: str = "float32",
        device: str = "cpu",
        random_state: int | np.random.RandomState | None = None,
        verbose: bool = False,
    ) -> None:
        self.dims = dims
        self.batch_norm = batch_norm
        self.epochs = epochs
        self.batch_size = batch_size
        self.lr = lr
        self.weight_decay = weight_decay
        self.class_weight = class_weight
        self.validation_fraction = validation_fraction
        self.patience = patience
        self.whiten = whiten
        self.shrinkage = shrinkage
        self.adapt = adapt
        self.kind = kind
        self.estimator = estimator
        self.df = df
        self.bands = bands
        self.sfreq = sfreq
        self.dtype = dtype
        self.device = device
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def _config(self, classes: np.ndarray) -> Config:
        values: dict[str, Any] = {
            section: {key: getattr(self, key) for key in keys}
            for section, keys in _SECTIONS.items()
        }
        weights = self.class_weight
        if isinstance(weights, dict):
            weights = _weights_by_text(weights, classes)
        values["training"]["class_weights"], values["split"]["test_fraction"] = weights, 0
        seed = self.random_state
        values["seed"] = (
            seed if isinstance(seed, int | np.integer) else check_random_state(seed).randint(2**31)
        )
        return Config.parse(values, "SPDNetClassifier")

    @in_any_grad_mode
    @without_autocast
    def fit(self, X: ArrayLike, y: ArrayLike, groups: ArrayLike | None = None) -> Self:
        """`groups` keeps a subject out of both training and validation, and serves `adapt`."""
        labels = _vector(y, warn=True)
        check_consistent_length(X, labels, groups)
        check_classification_targets(labels)
        if len(np.unique(labels)) < 2:
            raise ValueError("y must hold at least two classes")
        config = self._config(np.unique(labels))
        if groups is None and self.adapt:
            warnings.warn(_NO_GROUPS.format("fit"), stacklevel=4)
            groups = np.zeros(len(labels))
        dataset = Dataset(
            _covariances(X, config.data), labels, None if groups is None else _vector(groups)
        )
        self._has_groups = dataset.groups is not None and len(np.unique(dataset.groups)) > 1
        split = make_split(
            labels, dataset.groups, None, config.split, config.seed, self.patience is not None
        )
        self.classes_ = np.unique(labels)
        fit = Fit.start(dataset, split, config)
        for note in fit.notes:
            warnings.warn(note, stacklevel=2)
        fit.loop.run(lambda: None, "training" if self.verbose else None)
        self.model_, self.history_ = fit.model, fit.loop.history
        return self

    def predict_proba(self, X: ArrayLike, groups: ArrayLike | None = None) -> np.ndarray:
        check_is_fitted(self, "model_")
        config = self.model_._config
        if groups is None and config.preprocessing.adapt and getattr(self, "_has_groups", True):
            warnings.warn(_NO_GROUPS.format("prediction"), stacklevel=2)
        groups = None if groups is None else _vector(groups)
        own = self.model_.predict_proba(
            _covariances(X, config.data), groups, adapt=config.preprocessing.adapt
        )
        # A class may have fallen wholly into the validation groups.
        probabilities = np.zeros((len(own), len(self.classes_)))
        probabilities[:, np.searchsorted(self.classes_, self.model_.classes)] = own
        return probabilities

    def predict(self, X: ArrayLike, groups: ArrayLike | None = None) -> np.ndarray:
        best = self.predict_proba(X, groups).argmax(1)
        return self.classes_[best]

    def score(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        groups: ArrayLike | None = None,
    ) -> float:
        """The accuracy. With `adapt`, each of the `groups` is centred on its own mean."""
        return float(
            accuracy_score(_vector(y), self.predict(X, groups), sample_weight=sample_weight)
        )

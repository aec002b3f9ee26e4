"""What the scikit-learn classifiers and the regressor have in common."""

import copy
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    TransformerMixin,
)
from sklearn.utils import check_consistent_length, check_random_state
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from torchriem._runs import Design, make_split
from torchriem._runtime import in_any_grad_mode, without_autocast
from torchriem.data import Dataset
from torchriem.data.internal import as_weights, column_names, is_epochs
from torchriem.nn import Pipeline
from torchriem.training._abstention import Abstain, adapted_groups, answers, familiar
from torchriem.training._architectures import with_architecture
from torchriem.training._architectures._architecture import NORM_OPTIONS
from torchriem.training._calibration import calibrated, with_labels
from torchriem.training._config import Config
from torchriem.training._estimator_inputs import Groups, checked_groups, dataset_from, doubts, plain
from torchriem.training._fitting import Fit
from torchriem.training._loop import GRADIENT_KEYS, Loss
from torchriem.training._model import Adapt
from torchriem.training._patterns import Patterns
from torchriem.training._stream import Stream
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
class Estimator(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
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
        fit.remember()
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

    def calibrate(self, X: ArrayLike, y: ArrayLike | None = None) -> Self:
        """A copy for one new person or recording, from a few trials; see `Model.calibrate`."""
        check_is_fitted(self, "model_")
        result, model = copy.copy(self), self.model_
        result.model_ = calibrated(model, with_labels(self._new_dataset(X), y, model._task))
        return result

    def is_familiar(
        self, X: ArrayLike, rejected: float = 0.05, *, groups: Groups = None
    ) -> np.ndarray:
        """Whether each sample is like the training samples; see `Model.is_familiar`."""
        check_is_fitted(self, "model_")
        return familiar(self.model_, self._new_dataset(X), rejected, checked_groups(groups))

    def patterns(self, X: ArrayLike | None = None, groups: Groups = None) -> Patterns:
        """The sources that the outputs follow; see `Model.patterns`."""
        check_is_fitted(self, "model_")
        dataset = None if X is None else self._new_dataset(X)
        return self.model_._patterns(dataset, checked_groups(groups))

    def stream(self, step: float | None = None, **options: Any) -> Stream:
        """For a recording that arrives in chunks; see `Model.stream`."""
        check_is_fitted(self, "model_")
        return self.model_.stream(step, **options)

    def export(self, path: str | os.PathLike[str], *, example: ArrayLike | None = None) -> None:
        """Write the trained model as ONNX; see `Model.export`."""
        check_is_fitted(self, "model_")
        self.model_.export(path, example=example)

    def _predictions(self, X: ArrayLike, groups: Groups, abstain: Abstain) -> np.ndarray:
        data = self._new_data(X, groups)
        outputs = self.model_._outputs(*data).double()
        return answers(self.model_, data[0], outputs, abstain, adapted_groups(*data))

    def fit_transform(
        self, X: ArrayLike, y: Any = None, groups: Groups = None, **options: Any
    ) -> np.ndarray:
        return self.fit(X, y, groups, **options).transform(X, groups)

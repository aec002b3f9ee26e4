"""The usual baseline: a linear model on the tangent space at the training mean."""

import math
import warnings

import numpy as np
import torch
from torch import Tensor

from torchriem._runs import Split
from torchriem.nn import Cast
from torchriem.nn.internal import mapped, some_of, take
from torchriem.training._config import ModelRunConfig
from torchriem.training._inputs import Inputs, log_features
from torchriem.training._preprocessing import fit_preprocessing
from torchriem.training._report._results import Results

_MOST_ENTRIES, _MOST_SAMPLES, _FEWEST_SAMPLES = 1 << 24, 20_000, 200


def most_samples(results: Results) -> int:
    affordable = _MOST_ENTRIES // math.prod(results.dataset.X.shape[1:])
    return max(_FEWEST_SAMPLES, min(_MOST_SAMPLES, affordable))


def _outputs(results: Results, split: Split) -> Tensor:
    from sklearn.linear_model import LogisticRegression, RidgeCV

    dataset, task = results.dataset, results.model._task
    train = some_of(split.train, most_samples(results))
    train = train[task.can_predict(task.truth(dataset, train))]
    some = Inputs.of(dataset, some_of(train, most_samples(results) // 4))
    steps = fit_preprocessing(some, ModelRunConfig())[0].append(Cast(torch.float32))
    groups = dataset.groups if results.model._config.preprocessing.adapt else None
    trained, tested = (
        Inputs.of(dataset, rows).through(steps, take(groups, rows)) for rows in (train, split.test)
    )
    features = log_features(trained).numpy()
    targets = task.targets(task.truth(dataset, train)).numpy()
    if task.is_numeric:
        predict = RidgeCV(np.logspace(-2, 4, 13)).fit(features, targets).predict
    elif len(np.unique(targets)) > 1:
        head = LogisticRegression(max_iter=300).fit(features, targets)

        def predict(features: np.ndarray) -> np.ndarray:
            scores = head.decision_function(features)
            logits = np.full((len(features), task.outputs), -1e3)
            logits[:, head.classes_] = scores if scores.ndim > 1 else np.outer(scores, [-0.5, 0.5])
            return logits
    else:
        return torch.eye(task.outputs, device="cpu").double()[targets[0]].expand(len(tested), -1)
    outputs = mapped(lambda x: torch.from_numpy(predict(log_features(x).numpy())), tested)
    return outputs.double().view(len(tested), -1)


def baseline_outputs(results: Results) -> Tensor:
    """The baseline's test outputs on the same splits, re-centred if the model adapts."""
    with warnings.catch_warnings(action="ignore"):  # of the iteration limit
        return torch.cat([_outputs(results, split) for split in results.splits])

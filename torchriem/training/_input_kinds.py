"""Whether a network is fed covariances, signals, or points of another manifold as they are."""

import warnings

import numpy as np
import torch
from torch import Tensor

from torchriem._runtime import seeded
from torchriem.data import Dataset
from torchriem.data.internal import trials
from torchriem.linalg.internal import eye_like, variances
from torchriem.manifolds import Correlation
from torchriem.nn.internal import adapted, is_fitted
from torchriem.training._architectures import Architecture
from torchriem.training._config import ModelRunConfig
from torchriem.training._inputs import Inputs, cropped
from torchriem.training._preprocessing import step_of

_TOLERANCE = 1e-4


def raw_signal_shape(dataset: Dataset) -> tuple[int, ...] | None:
    """The trials' shape, or None if there are no signals or `data.bands` filters them."""
    shape = None if dataset.signals is None else trials.trial_shape(dataset.signals)
    return shape if shape and shape[0] == dataset.X.shape[-1] else None


def _some(dataset: Dataset, count: int) -> Tensor:
    rows = np.linspace(0, len(dataset) - 1, count).astype(int)
    return cropped(Inputs.of(dataset, rows, as_signals=True)[np.arange(count)])


def point_kind(dataset: Dataset) -> str | None:
    """ "frames" if the samples have orthonormal columns, or "correlations"."""
    x = _some(dataset, 16)
    if dataset.signals is None:
        return "correlations" if (variances(x) - 1).abs().max() < _TOLERANCE else None
    if x.shape[-1] >= x.shape[-2] or not (x.is_floating_point() or x.is_complex()):
        return None
    return "frames" if (x.mH @ x - eye_like(x)).abs().max() < _TOLERANCE else None


def resolve_input(
    architecture: Architecture,
    config: ModelRunConfig,
    dataset: Dataset,
    outputs: int,
    dtype: torch.dtype,
    points: str | None = None,
) -> tuple[str, tuple[int, ...]]:
    """What the network is fed, and a sample's shape. `points` is the data's `point_kind`.

    A network of the user's own gets the first kind on which a trial pass works.
    """
    shapes = {"covariances": tuple(dataset.X.shape[1:])}
    if (signals := raw_signal_shape(dataset)) is not None:
        shapes["signals"] = signals
    if points or config.model.input == "points":
        shapes["points"] = signals or shapes["covariances"]
    wanted = architecture.inputs if config.model.input is None else (config.model.input,)
    if points == "frames" and "points" in wanted:
        wanted = ("points",)
    shapes = {kind: shapes[kind] for kind in wanted if kind in shapes}
    if not shapes:
        raise ValueError(
            f"the model {config.model.name} takes signals (N, channels, time), with no bands"
        )
    if kind := architecture.input_kind(config, list(shapes), dataset.X.is_complex()):
        return kind, shapes[kind]
    faults = []
    for kind, shape in shapes.items():
        try:
            with seeded(0), warnings.catch_warnings(action="ignore"):
                x = torch.randn(max(3, outputs), *shape, dtype=dtype, device="cpu")
                x = x @ x.mH / shape[-1] + eye_like(x) if kind == "covariances" else x
                x = _some(dataset, len(x)).to(dtype) if kind == "points" else x
                network = architecture.build(config, shape, outputs, dtype).cpu().eval()
                if kind == "covariances" and "points" in shapes and step_of(network, Correlation):
                    continue
                _try_network(network, x, outputs, config.task == "classification")
            return kind, shape
        except Exception as error:  # the user's own code
            faults.append(f"on {kind} {tuple(x.shape)}: {type(error).__name__}: {error}")
            cause = error
    raise ValueError(f"the model {config.model.name} fails {'; and '.join(faults)}") from cause


@torch.no_grad()
def _try_network(network: torch.nn.Module, x: Tensor, outputs: int, has_classes: bool) -> None:
    if not is_fitted(network) and hasattr(network, "fit"):
        classes = torch.arange(len(x), device="cpu") % outputs
        network.fit(x, classes if has_classes else x.real.new_zeros(len(x), outputs))  # type: ignore[operator]
    shape = adapted(network, x)(x).shape  # a batch norm by domain needs statistics
    if not any(parameter.requires_grad for parameter in network.parameters()):
        raise ValueError("it has no parameters to train")
    if shape != (len(x), outputs):
        raise ValueError(f"it gives {tuple(shape)}, not {(len(x), outputs)}")

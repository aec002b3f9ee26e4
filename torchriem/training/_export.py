"""A trained model as one ONNX file."""

import copy
import importlib.util
import json
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from torchriem import nn
from torchriem._atomic import write_atomically
from torchriem._errors import import_extra
from torchriem.data.internal import samples_array
from torchriem.nn.internal import require_support, some_of

if TYPE_CHECKING:
    from torchriem.training._model import Model

# In probability, or in training deviations of a target.
_TOLERANCE, _MOST_CHECKED = 1e-3, 16
_MOST_BYTES = 2 * 10**9


def _input_of(model: Model, example: np.ndarray | None) -> tuple[str, tuple[int, ...]]:
    """The kind of input, and one sample's shape."""
    signals, own = model._signal_shape, tuple(model._shape)
    kind = "points" if model._config.model.input == "points" else "covariances"
    if example is None:
        trials = signals or model._experience.trial_shape
        return ("signals", tuple(trials)) if trials else (kind, own)
    shape = example.shape[1:]
    if signals is None and shape == own:
        return kind, shape
    bands = len(model._config.data.bands or [None])
    channels = shape[0] if len(shape) == 2 else model._config.data.window
    if signals is not None:
        fits = len(shape) == 2 and channels == signals[0]
    else:
        fits = kind != "points" and len(shape) in (1, 2) and own == (channels * bands,) * 2
    if not fits:
        raise model._mismatch(example.shape)
    return "signals", shape


def _metadata(model: Model, kind: str, shape: tuple[int, ...], is_complex: bool) -> dict[str, str]:
    count = shape[-2] if len(shape) > 1 else 1
    values = {
        "classes": model.classes,
        "channels": [*(model._channels or range(count))],
        "sfreq": model._config.data.sfreq,
        "input": kind,
        "last_axis": ["real", "imaginary"] if is_complex else None,
    }
    if not model.classes:
        values["targets"] = getattr(model._task, "target_names", None)
    return {key: json.dumps(value, default=str) for key, value in values.items()}


def _as_input(x: Tensor) -> Tensor:
    return (torch.view_as_real(x) if x.is_complex() else x).contiguous()


@torch.no_grad()
def _check(content: bytes, model: Model, module: nn.Pipeline, x: Tensor) -> None:
    """Load the file, and compare it with the module on the samples x, if there are any."""
    runtime = import_extra("onnxruntime", "onnx", "Checking an export")
    options = runtime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 3
    session = runtime.InferenceSession(content, options, ["CPUExecutionProvider"])
    if not len(x):
        return
    found, is_valid = map(torch.from_numpy, session.run(None, {"x": _as_input(x).numpy()}))
    if not is_valid.all():
        warnings.warn(
            f"the exported graph flags {int((~is_valid).sum())} of the {len(x)} examples that "
            "were tried as not valid, so they were not compared",
            stacklevel=4,
        )
    if not is_valid.any():
        return
    expected = module(x[is_valid])
    errors = found[is_valid] - (expected.softmax(1) if model.classes else expected)
    error = (errors / errors.new_tensor(getattr(model._task, "target_scale", 1))).abs().max()
    if not error <= _TOLERANCE:
        raise ValueError(
            f"the exported graph differs from the model by {error:.2g} on the example, so it was "
            "not written. If the covariances are nearly singular, train with more shrinkage"
        )


def export(
    model: Model, path: str | os.PathLike[str], *, example: ArrayLike | Tensor | None = None
) -> None:
    import_extra("onnxscript", "onnx", "Exporting")
    from torchriem.training._onnx import Flagged, translated  # which need the extra

    samples = None if example is None else samples_array(example)
    kind, shape = _input_of(model, samples)
    is_complex = model._dtype.is_complex
    dtype = torch.complex64 if is_complex else torch.float32
    x = torch.empty(0, *shape, dtype=dtype, device="cpu")
    if samples is not None and len(samples):
        x = torch.from_numpy(samples[some_of(len(samples), _MOST_CHECKED)])
        model._require_like_numbers(x)
        x = x.to(dtype)
    module = copy.deepcopy(model.module).cpu()
    if kind != "signals" and isinstance(module[0], nn.AsCovariance):
        del module[0]
    require_support(module, "export")
    if (size := sum(values.nbytes for values in module.state_dict().values())) > _MOST_BYTES:
        raise ValueError(
            f"the model's weights take {size / 1e9:.1f} GB, and one ONNX file holds 2; train one "
            "on fewer channels, or a 'tangent' or 'spdnet' model"
        )
    if model._config.preprocessing.adapt:
        warnings.warn(
            "the model was trained with adapt, and an exported graph does not adapt; export the "
            "copy that calibrate gives for some trials of the new recording",
            stacklevel=3,
        )
    content = translated(
        Flagged(module, kind, is_complex, bool(model.classes)),
        _as_input(x.new_zeros(2, *shape)),
        ["x", "probabilities" if model.classes else "targets", "valid"],
        _metadata(model, kind, shape, is_complex),
    )
    if importlib.util.find_spec("onnxruntime"):
        _check(content, model, module, x)
    write_atomically(Path(path), content)

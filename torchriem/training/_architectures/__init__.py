"""The models that can be trained by name. A new one is a class here, and a line in the table."""

import copy
import difflib

from torchriem import models
from torchriem.training._architectures._architecture import Architecture
from torchriem.training._architectures._auto import Auto, Charts
from torchriem.training._architectures._on_covariances import SPDNetwork, Tangent
from torchriem.training._architectures._own import Factory, Own, imported, name_of
from torchriem.training._architectures._published import Published, WithDelays
from torchriem.training._config import Config
from torchriem.training._loop import Loss

__all__ = [
    "ARCHITECTURES",
    "Architecture",
    "Factory",
    "architecture_of",
    "register_model",
    "with_architecture",
]

ARCHITECTURES: dict[str, Architecture] = {
    "auto": Auto(),
    "chartnet": Charts(),
    "spdnet": SPDNetwork(),
    "tangent": Tangent(),
    "tsmnet": Published(models.TSMNet),
    "tensorcspnet": Published(models.TensorCSPNet),
    "matt": Published(models.MAtt),
    "eegspdnet": Published(models.EEGSPDNet),
    "phasespdnet": WithDelays(models.PhaseSPDNet),
    "green": Published(models.Green),
}


def architecture_of(model: str | Factory) -> Architecture:
    """From a name, from "module:function" or "file.py:function", or from the user's own object."""
    if not isinstance(model, str):
        return Own(model)
    if ":" in model:
        return Own(imported(model, "model"), model)
    if model not in ARCHITECTURES:
        near = difflib.get_close_matches(model.lower(), ARCHITECTURES, 1)
        raise ValueError(
            f"there is no model {model!r}{f' (did you mean {near[0]!r}?)' if near else ''}; choose "
            f"{', '.join(ARCHITECTURES)}, or name a function of your own as file.py:function"
        )
    return ARCHITECTURES[model]


def register_model(name: str, build: Factory) -> None:
    """Make `build(sample_shape, outputs, **options)` the model of this name, in this process.

    The estimators, `train` and `load_model` then find it.

    Example:
        >>> from torchriem import SPDClassifier, nn
        >>> from torchriem.training import register_model
        >>> register_model("halving", lambda shape, k: nn.SPDNet((shape[-1], shape[-1] // 2), k))
        >>> SPDClassifier("halving")
        SPDClassifier(model='halving')
    """
    if ":" in name or not isinstance(ARCHITECTURES.get(name), Own | None):
        raise ValueError(f"{name!r} has a colon or is one of the library's models; choose another")
    ARCHITECTURES[name] = Own(build, name)


def with_architecture(
    config: Config, model: str | Factory | None, loss: str | Loss | None = None
) -> tuple[Architecture, Config]:
    """The architecture for `model` and `loss` (by default the config's), and the updated config."""
    model = config.model.name if model is None else model
    architecture, loss = copy.copy(architecture_of(model)), loss or config.training.loss
    if not (loss is None or isinstance(loss, str) or callable(loss)):
        raise ValueError(f"loss must be a function (outputs, targets), not {loss!r:.60}")
    architecture.loss = imported(loss, "loss") if isinstance(loss, str) else loss
    return architecture, config.with_values({
        "model.name": architecture.name if isinstance(architecture, Own) else model,
        "training.loss": name_of(loss) if callable(loss) else loss,
    })  # fmt: skip

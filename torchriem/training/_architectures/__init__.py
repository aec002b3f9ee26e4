"""The models that can be trained by name. A new one is a file here, and a line in the table."""

import difflib

from torchriem import models
from torchriem.training._architectures._architecture import Architecture
from torchriem.training._architectures._auto import Auto
from torchriem.training._architectures._own import Factory, Own
from torchriem.training._architectures._published import ByDomain, Published, WithDelays
from torchriem.training._architectures._spdnet import SPDNetwork
from torchriem.training._architectures._tangent import Tangent
from torchriem.training._config import Config

ARCHITECTURES: dict[str, Architecture] = {
    "auto": Auto(),
    "spdnet": SPDNetwork(),
    "tangent": Tangent(),
    "tsmnet": ByDomain(models.TSMNet),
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
        return Own.imported(model)
    if model not in ARCHITECTURES:
        near = difflib.get_close_matches(model.lower(), ARCHITECTURES, 1)
        raise ValueError(
            f"there is no model {model!r}{f' (did you mean {near[0]!r}?)' if near else ''}; choose "
            f"{', '.join(ARCHITECTURES)}, or name a function of your own as file.py:function"
        )
    return ARCHITECTURES[model]


def with_architecture(config: Config, model: str | Factory | None) -> tuple[Architecture, Config]:
    """That of `model` or else of the config, and the config that names it."""
    model = config.model.name if model is None else model
    architecture = architecture_of(model)
    name = architecture.name if isinstance(architecture, Own) else model
    return architecture, config.with_values({"model.name": name})

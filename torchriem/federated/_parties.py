"""The server and the clients of a configured model, whichever way their messages travel."""

import copy
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from torchriem.data import Dataset
from torchriem.federated._auto import Stacking
from torchriem.federated._client import Client
from torchriem.federated._config import client_tensors, made_up_batch
from torchriem.federated._server import Server
from torchriem.federated._simulate import make_clients
from torchriem.federated._sums import Fitting, SumsClient, SumsServer
from torchriem.training.internal import Model


def _fitting(model: Model) -> Fitting:
    config: Any = model._config
    if config.model.is_blend and config.privacy is None:
        return Stacking(model.network[0], made_up_batch(model), model._task.outputs)  # type: ignore[index]
    return Fitting(model.network, made_up_batch(model), model._task.outputs)


def server_of(model: Model) -> Server:
    plan = model._config.plan()  # type: ignore[attr-defined]
    if plan.algorithm == "sums":
        return SumsServer(model.network, _fitting(model), plan)
    return Server(model.network, plan)


def client_builder(model: Model) -> Callable[..., Client]:
    """It takes `data`, `index` and `ledger`. Its clients share one copy of the network."""
    config: Any = model._config
    if (plan := config.plan()).algorithm == "sums":
        return functools.partial(SumsClient, _fitting(model), plan=plan)
    scratch = copy.deepcopy(model.network)
    return functools.partial(Client, scratch, loss=config.loss(model), plan=plan)


def clients_of(
    model: Model, dataset: Dataset, members: dict[str, np.ndarray], ledgers: Path | None
) -> list[Client]:
    config: Any = model._config
    rows = (members[name] for name in config.public.clients)
    data = [client_tensors(model, dataset, own, config.data.path or "X") for own in rows]
    return make_clients(client_builder(model), data, config.privacy, ledgers)

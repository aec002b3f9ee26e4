"""From each client's arrays to a trained model."""

import dataclasses
import json
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from torchriem._atomic import write_json
from torchriem._runtime import in_any_grad_mode
from torchriem.data.internal import samples_array, trials
from torchriem.federated._config import FederatedConfig
from torchriem.federated._parties import clients_of, server_of
from torchriem.federated._run import notes_on_settings, resolved
from torchriem.federated._simulate import run_rounds
from torchriem.training.internal import Model, architecture_of, dataset_from, plain


def _require_alike(clients: dict[str, tuple[np.ndarray, np.ndarray]], knows_task: bool) -> None:
    if not clients or not all(y.ndim and len(x) == len(y) > 0 for x, y in clients.values()):
        raise ValueError("clients must be pairs (X, y), each with samples and a label for each")

    def kinds(x: np.ndarray, y: np.ndarray) -> tuple[str, str]:
        numbers = "floats" if y.dtype.kind == "f" and not knows_task else "numbers"
        labels = numbers if y.dtype.kind in "biuf" else "text"
        samples = "matrices" if x.ndim > 2 and x.shape[-1] == x.shape[-2] else "signals"
        return f"{samples} of {x[0].shape[:-1]} channels", f"labels that are {labels}"

    (first, wanted), *others = ((name, kinds(*pair)) for name, pair in clients.items())
    for name, found in others:
        for expected, actual in zip(wanted, found, strict=True):
            if actual != expected:
                raise ValueError(f"client {first} has {expected}, but client {name} has {actual}")


def _ledger_folder(folder: Path, names: list[str], privacy: object) -> Path:
    """A ledger belongs to the client at its index, so the list of clients must never change."""
    if privacy is None:
        raise ValueError("ledgers need privacy; without it nothing is spent, and no noise is added")
    record = folder / "clients.json"
    if record.exists() and (known := json.loads(record.read_bytes())) != names:
        raise ValueError(
            f"{folder} holds the ledgers of the clients {', '.join(known)}, not of "
            f"{', '.join(names)}; pass the same clients"
        )
    folder.mkdir(parents=True, exist_ok=True)
    write_json(record, names)
    return folder


@in_any_grad_mode
def fit(
    clients: Sequence[tuple[Any, Any]] | Mapping[str, tuple[Any, Any]],
    model: Any = "auto",
    *,
    privacy: float | dict[str, Any] | None = None,
    ledgers: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **settings: Any,
) -> Model:
    """Train one model across clients that each hold (X, y), in one process.

    "auto" and a `Pipeline` that is not yet fitted are solved from the clients' sums. Any other
    model is trained in rounds. `choices` on the result has the "exchanges" and the "epsilon".

    Args:
        clients: a list, or a dict by name. X is covariances or signals. A y of floats is
            regressed, unless `task` or `public` names classes.
        model: a name, a config's `model` section, a module, or a function that builds one.
        privacy: epsilon, or a config's `privacy` section. It needs `public`.
        ledgers: a folder for the clients' privacy ledgers, whose budgets then last across calls.
            Each call must have the same clients: the same names, or a list in the same order.
        settings: a config's `seed`, `task`, `data`, `preprocessing`, `federation` and `public`.

    Example:
        >>> import torch
        >>> from torchriem import federated
        >>> y = torch.arange(20) % 2
        >>> clients = [(torch.randn(20, 3, 50) * (1 + y.view(-1, 1, 1)), y) for _ in range(3)]
        >>> model = federated.fit([(x @ x.mT, y) for x, y in clients])
        >>> model.predict(torch.stack([50 * torch.eye(3), 200 * torch.eye(3)]))
        array([0, 1])
    """
    public, federation = (dict(settings.get(key, {})) for key in ("public", "federation"))
    named = sorted(clients.items()) if isinstance(clients, Mapping) else enumerate(clients)
    by_name = {str(name): (samples_array(x), np.asarray(plain(y))) for name, (x, y) in named}
    _require_alike(by_name, "task" in settings or "classes" in public)
    pairs = list(by_name.values())
    y = np.concatenate([y for _, y in pairs])
    x = samples_array([sample for x, _ in pairs for sample in x])
    architecture = architecture_of(model.get("name", "auto") if isinstance(model, dict) else model)
    section = {"name": "auto"} | model if isinstance(model, dict) else model
    settings["model"] = getattr(architecture, "name", None) if callable(model) else section
    is_numeric = y.dtype.kind == "f" and "classes" not in public
    settings.setdefault("task", "regression" if is_numeric else "classification")
    is_table = y.ndim > 1 and settings["task"] == "classification"
    if is_table or (y.dtype.kind == "f" and not np.isfinite(y).all()):
        raise ValueError("y must hold one label, or finite targets, for each sample")
    labels = np.asarray(public.get("classes", y))
    if "classes" in public:
        public["classes"] = labels.astype(str).tolist()
        texts = dict(zip(labels.tolist(), public["classes"], strict=True))  # 1.0 names the class 1
        y = np.array([texts.get(label, str(label)) for label in y.tolist()])
    if privacy is not None:  # types and shapes decide how the samples are read, and no value does
        if trials.is_ragged(x):
            raise ValueError("privacy needs samples of one shape; pass the trials' covariances")
        settings["privacy"] = privacy if isinstance(privacy, dict) else {"epsilon": privacy}
        kind = "covariances" if x.shape[-1:] == x.shape[-2:-1] else "signals"
        settings["data"] = {"kind": kind} | settings.get("data", {})
        dtype = "complex64" if x.dtype.kind == "c" else "float32"
        federation = {"algorithm": "prifed", "dtype": dtype} | federation
    config = FederatedConfig.parse(settings | {"public": public, "federation": federation}, "fit")
    dataset, ends = dataset_from(x, config.data)[0], np.cumsum([len(y) for _, y in pairs])
    dataset.y, rows = y, np.split(np.arange(len(y)), ends[:-1])
    members = dict(zip(by_name, rows, strict=True))
    if trials.is_ragged(x):
        dataset.signals = None  # a client's examples are one tensor
    result = resolved(config, dataset, members, architecture).initial_model(architecture)
    for note in notes_on_settings(result._config, architecture):  # type: ignore[arg-type]
        warnings.warn(note, stacklevel=3)
    server = server_of(result)
    folder = None if ledgers is None else _ledger_folder(Path(ledgers), list(members), privacy)
    run = run_rounds(server, clients_of(result, dataset, members, folder), lambda: None, progress)
    result.choices = {"exchanges": len(run.history), "epsilon": run.epsilons and max(run.epsilons)}
    if result.classes:  # a config holds them as text
        given = dict(zip(labels.astype(str).tolist(), labels.tolist(), strict=True))
        result.classes = [given[name] for name in result.classes]
        result._task = dataclasses.replace(result._task, classes=result.classes)  # type: ignore[type-var]
    result._config = result._config.as_stored()  # type: ignore[attr-defined]
    result.network.eval()
    return result

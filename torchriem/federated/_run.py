"""`torchriem federate`: each group of the data is a client."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchriem._atomic import write_json
from torchriem.data import Dataset
from torchriem.federated._config import FederatedConfig, PublicConfig, client_tensors
from torchriem.federated._server import Server
from torchriem.federated._simulate import make_clients, run_rounds
from torchriem.training import _files, _reports
from torchriem.training._fitting import class_list, label_names, resolve_model
from torchriem.training._model import Model, logits_of
from torchriem.training._preprocessing import count_singular, typical_scale
from torchriem.training._resuming import fingerprint, open_run
from torchriem.training._run import load_data
from torchriem.training._splits import make_split
from torchriem.training._test_results import ADAPT_NOTE, draw_test_results, scores_on_test


class RunFolder:
    """A federation's files, whichever way its messages travel."""

    def __init__(
        self, config: FederatedConfig, out: Path, resume: bool, model: Model, data: int = 0
    ) -> None:
        self.out, self.model, self.data = out, model, data
        self.server = Server(model.network, config.plan())
        checkpoint = open_run(out, config, data, resume)
        if checkpoint is None:
            self.save_checkpoint()
        else:
            self.server.load_state_dict(checkpoint["server"])

    def save_checkpoint(self) -> None:
        extra = {"server": self.server.state_dict(), "data": self.data}
        _files.save(self.out / _files.CHECKPOINT, self.model._state() | extra)

    def save_results(self, metrics: dict[str, Any]) -> dict[str, Any]:
        metrics = {"test_accuracy": None} | metrics | {"history": self.server.history}
        self.model.save(self.out / _files.MODEL)
        write_json(self.out / _files.METRICS, metrics)
        if _reports.can_plot():
            _reports.plot_history(self.out / "learning_curve.png", self.server.history, "round")
        return metrics


def _resolved(
    config: FederatedConfig, dataset: Dataset, train: np.ndarray, members: dict[str, np.ndarray]
) -> FederatedConfig:
    given = config.public
    if given.clients is not None and given.clients.keys() != members.keys():
        raise ValueError(f"public.clients must name the training groups {', '.join(members)}")
    public = PublicConfig(
        clients=given.clients or {name: len(indices) for name, indices in members.items()},
        classes=given.classes or [str(label) for label in class_list(dataset, train)],
        scale=given.scale or typical_scale(dataset.X, train),
    )
    dtype = config.federation.dtype or ("complex64" if dataset.X.is_complex() else "float32")
    federation = config.federation.model_copy(update={"dtype": dtype})
    model = resolve_model(config.model, dataset.X.shape[-1])
    return config.model_copy(update={"public": public, "model": model, "federation": federation})


def _notes(config: FederatedConfig, dataset: Dataset, train: np.ndarray) -> list[str]:
    notes = dataset.notes + ([ADAPT_NOTE] if config.preprocessing.adapt else [])
    if config.privacy is not None:
        notes.append(
            "the client sizes, scale and classes under `public` in config.yaml are not protected"
        )
        if config.privacy.noise_seed is not None:
            notes.append("privacy.noise_seed makes the noise known: this run is not private")
    elif singular := count_singular(dataset.X, train):
        notes.append(f"{singular} training covariances are singular; applying shrinkage to them")
    return notes


def run_federation(
    config: FederatedConfig, out: Path, resume: bool, progress: bool
) -> dict[str, Any]:
    _files.protect_earlier_run(out, resume)
    dataset = load_data(config)
    if dataset.groups is None:
        raise ValueError(
            f"{config.data.path} has no groups to be the clients; name them with --groups"
        )
    groups = dataset.groups
    split = make_split(
        label_names(dataset), dataset.groups, dataset.split, config.split, config.seed
    )
    members = {
        str(group): split.train[groups[split.train] == group]
        for group in np.unique(groups[split.train])
    }
    config = _resolved(config, dataset, split.train, members)
    assert config.public.clients is not None
    model, notes = config.initial_model(), _notes(config, dataset, split.train)
    data = [client_tensors(model, dataset, members[name]) for name in config.public.clients]
    clients = make_clients(model.network, data, config.loss(), config.plan(), out / "ledgers")
    folder = RunFolder(config, out, resume, model, fingerprint(dataset))
    if progress:
        _reports.say(
            f"{config.federation.algorithm} on {len(clients)} clients; testing {split.description}"
        )
        for note in notes:
            _reports.say(f"note: {note}")

    texts = (
        replace(dataset, y=label_names(dataset).astype(str), classes=None)
        if dataset.classes is None
        else dataset
    )
    inputs = model._inputs(dataset.X, split.test, groups if config.preprocessing.adapt else None)

    def test() -> dict[str, Any]:
        if not len(inputs):
            return {}
        predicted = np.array(model.classes)[logits_of(model.network, inputs).argmax(1).numpy()]
        return scores_on_test(texts, split.test, predicted, model.classes)

    def after_round() -> None:
        folder.server.history[-1] |= {k: v for k, v in test().items() if k == "test_accuracy"}
        folder.save_checkpoint()

    epsilons = run_rounds(folder.server, clients, after_round, progress).epsilons
    metrics = test() | {
        "test_set": split.description,
        "clients": list(config.public.clients),
        "epsilon": max(epsilons) if epsilons else None,
        "used_unlabelled_test_data": config.preprocessing.adapt,
        "notes": notes,
    }
    metrics = folder.save_results(metrics)
    if _reports.can_plot() and len(inputs):
        draw_test_results(out, model, dataset, split.test, metrics)
    return metrics

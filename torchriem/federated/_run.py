"""`torchriem federate`: each group of the data is a client."""

import json
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchriem._atomic import write_json
from torchriem.data import Dataset
from torchriem.federated._client import Client
from torchriem.federated._config import FederatedConfig, PublicConfig, client_tensors
from torchriem.federated._private_split import private_split, with_test_groups
from torchriem.federated._server import Server
from torchriem.federated._simulate import make_clients, require_ledgers, run_rounds, spending
from torchriem.training import _files, _reports
from torchriem.training.internal import (
    ADAPT_NOTE,
    Model,
    as_started,
    channel_scales,
    class_list,
    draw_test_results,
    fingerprint,
    label_names,
    load_data,
    logits_of,
    make_split,
    open_run,
    resolve_model,
    scores_on_test,
    typical_scale,
)

# Test samples are not protected, so their scores stay out of a checkpoint, which may be shared.
_TEST_SCORES = "test_scores.json"


class RunFolder:
    """A federation's files, whichever way its messages travel."""

    def __init__(
        self,
        config: FederatedConfig,
        out: Path,
        resume: bool,
        model: Model,
        data: int = 0,
        clients: Sequence[Client] = (),
    ) -> None:
        self.out, self.model, self.clients = out, model, list(clients)
        self.server, self.is_private = Server(model.network, config.plan()), bool(config.privacy)
        self.data = None if self.is_private else data
        self.test_scores: list[dict[str, Any]] = []
        if self.is_private:  # sizes that were counted must not travel with the model
            public = config.public.model_copy(update={"clients": None})
            model._config = config.model_copy(update={"public": public})
        self.names = list(config.public.clients or ())
        checkpoint = open_run(out, config, self.data, resume, self._require_same_clients)
        if checkpoint is None:
            self.save_checkpoint()
            return
        self.server.load_state_dict(checkpoint["server"])
        done = len(self.server.history)
        if (out / _TEST_SCORES).exists():
            self.test_scores = json.loads((out / _TEST_SCORES).read_text())[:done]
        self.test_scores += [{}] * (done - len(self.test_scores))

    def _require_same_clients(self, checkpoint: dict[str, Any]) -> None:
        """A ledger belongs to the client at its place in the list."""
        earlier = checkpoint.get("clients") or list(checkpoint["config"]["public"]["clients"])
        if earlier != self.names:
            raise ValueError(f"cannot resume {self.out}: its clients were {', '.join(earlier)}")
        require_ledgers(self.clients, checkpoint)

    def record_test(self, scores: dict[str, Any]) -> None:
        if not self.is_private:
            self.server.history[-1] |= scores
        elif scores:
            self.test_scores.append(scores)
            write_json(self.out / _TEST_SCORES, self.test_scores)

    def save_checkpoint(self) -> None:
        extra = {"server": self.server.state_dict(), "data": self.data, "clients": self.names}
        spent = {"spending": spending(self.clients)}
        _files.save(self.out / _files.CHECKPOINT, self.model._state() | extra | spent)

    def save_results(self, metrics: dict[str, Any]) -> dict[str, Any]:
        history, planned = self.server.history, self.server.plan.rounds
        scores = self.test_scores + [{}] * len(history)
        history = [record | own for record, own in zip(history, scores, strict=False)]
        stopped = "the clients' privacy budgets are spent" if len(history) < planned else None
        metrics = {"test_accuracy": None, "clients": self.names} | metrics
        metrics |= {"rounds": len(history), "stopped_early": stopped, "history": history}
        self.model.save(self.out / _files.MODEL)
        write_json(self.out / _files.METRICS, metrics)
        if _reports.can_plot():
            _reports.plot_history(self.out / "learning_curve.png", history, "round")
        return metrics


def _resolved(
    config: FederatedConfig, dataset: Dataset, train: np.ndarray, members: dict[str, np.ndarray]
) -> FederatedConfig:
    given = config.public
    if given.clients is not None and given.clients.keys() != members.keys():
        raise ValueError(f"public.clients must name the training groups {', '.join(members)}")
    is_shared = config.preprocessing.units == "shared"
    public = PublicConfig(
        clients=given.clients or {name: len(indices) for name, indices in members.items()},
        classes=given.classes or [str(label) for label in class_list(dataset, train)],
        scale=given.scale
        or (
            typical_scale(dataset.X, train)
            if is_shared
            else channel_scales(dataset.X, train).tolist()
        ),
    )
    # One row can make a file complex, so under privacy the config must say so.
    is_complex = dataset.X.is_complex() and config.privacy is None
    dtype = config.federation.dtype or ("complex64" if is_complex else "float32")
    federation = config.federation.model_copy(update={"dtype": dtype})
    model = resolve_model(config.model, dataset.X.shape[-1])
    return config.model_copy(update={"public": public, "model": model, "federation": federation})


def _notes_on_data(model: Model, dataset: Dataset, train: np.ndarray) -> list[str]:
    steps, notes = model._preprocessing, list(dataset.notes)
    if singular := steps.count_singular(dataset.X, train):
        notes.append(f"{singular} training covariances are singular; applying shrinkage to them")
    if steps.whitener is None:
        notes += steps.notes_on_lost_channels(
            dataset.X, train, "public.scale to one value a channel"
        )
    return notes


def _notes_on_settings(config: FederatedConfig) -> list[str]:
    if config.privacy is None:
        return [ADAPT_NOTE] if config.preprocessing.adapt else []
    notes = ["the client sizes, scale and classes under `public` in config.yaml are not protected"]
    if config.privacy.noise_seed is not None:
        notes.append("privacy.noise_seed makes the noise known: this run is not private")
    return notes


def run_federation(
    config: FederatedConfig, out: Path, resume: bool, progress: bool
) -> dict[str, Any]:
    _files.protect_earlier_run(out, resume)
    config = as_started(config, out)
    dataset = load_data(config)
    if dataset.groups is None:
        raise ValueError(
            f"{config.data.path} has no groups to be the clients; name them with --groups"
        )
    groups = dataset.groups
    if config.privacy is None:
        split = make_split(label_names(dataset), groups, dataset.split, config.split, config.seed)
    else:
        config = with_test_groups(config, dataset)
        split = private_split(config, dataset)
        if config.public.clients is None:
            warnings.warn(
                "the clients' names and exact sizes are taken from the data and count as public; "
                "to protect them too, state round figures in public.clients",
                stacklevel=2,
            )
    members = {
        str(group): split.train[groups[split.train] == group]
        for group in np.unique(groups[split.train])
    }
    config = _resolved(config, dataset, split.train, members)
    assert config.public.clients is not None
    model, notes = config.initial_model(), _notes_on_settings(config)
    data = [client_tensors(model, dataset, members[name]) for name in config.public.clients]
    clients = make_clients(model.network, data, config.loss(), config.plan(), out / "ledgers")
    folder = RunFolder(config, out, resume, model, fingerprint(dataset), clients)
    for note in reversed(_notes_on_data(model, dataset, split.train)):
        if config.privacy is None:
            notes.insert(0, note)
        else:  # for the data's owner alone, so into no file
            warnings.warn(note, stacklevel=2)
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
        folder.record_test({k: v for k, v in test().items() if k == "test_accuracy"})
        folder.save_checkpoint()

    epsilons = run_rounds(folder.server, clients, after_round, progress).epsilons
    metrics = test() | {
        "test_set": split.description,
        "epsilon": max(epsilons) if epsilons else None,
        "noise_is_secret": config.privacy and config.privacy.noise_seed is None,
        "used_unlabelled_test_data": config.preprocessing.adapt,
        "notes": notes,
    }
    metrics = folder.save_results(metrics)
    if _reports.can_plot() and len(inputs):
        draw_test_results(out, model, dataset, split.test, metrics)
    return metrics

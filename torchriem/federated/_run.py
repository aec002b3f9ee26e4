"""`torchriem federate`: each group of the data is a client."""

import dataclasses
import json
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from torchriem import _compat
from torchriem._atomic import write_json
from torchriem._runs import (
    Design,
    as_started,
    can_plot,
    cautions,
    claimed,
    files,
    fingerprint,
    make_split,
    open_run,
    plot_history,
    say,
    say_what_was_read,
    split_of_run,
    split_state,
)
from torchriem.data import Dataset
from torchriem.data.internal import trials
from torchriem.federated._client import Client
from torchriem.federated._config import FederatedConfig, PublicConfig
from torchriem.federated._parties import clients_of, server_of
from torchriem.federated._private_data import private_data
from torchriem.federated._private_split import private_split, with_test_groups
from torchriem.federated._simulate import require_ledgers, run_rounds, spending
from torchriem.federated._sums import added
from torchriem.nn import ChannelScale
from torchriem.nn.internal import checked_weight, is_fitted
from torchriem.training.internal import (
    ADAPT_NOTE,
    Architecture,
    Inputs,
    Model,
    Results,
    architecture_of,
    count_singular,
    data_of_run,
    draw_test_results,
    lost_channels,
    resolve_input,
    scores_on_test,
    task_named,
    write_report,
)

# Test samples are not protected, so their scores stay out of a checkpoint, which may be shared.
_TEST_SCORES = "test_scores.json"


class RunFolder:
    """A federation's files, whichever way its messages travel."""

    def __init__(
        self,
        out: Path,
        checkpoint: dict[str, Any] | None,
        model: Model,
        data: dict[str, Any] | None = None,
        clients: Sequence[Client] = (),
    ) -> None:
        self.out, self.clients = out, list(clients)
        config: Any = model._config
        self.server, self.is_private = server_of(model), bool(config.privacy)
        # The data's fingerprint and its split, of which a private run stores no trace.
        self.data = {"data": None} if self.is_private else data or {"data": 0}
        self.test_scores: list[dict[str, Any]] = []
        self.model = dataclasses.replace(model, _config=config.as_stored())
        self.names = list(config.public.clients or ())
        if checkpoint is not None:
            self._require_same_clients(checkpoint)
            earlier = FederatedConfig.parse(checkpoint["config"], out / files.CHECKPOINT)
            checkpoint["config"]["model"]["name"] = earlier.without_folders().model.name
        open_run(out, config.without_folders(), checkpoint, self.data["data"], config)
        if checkpoint is None:
            self.save_checkpoint()
            return
        self.server.load_state_dict(checkpoint["server"])
        done = len(self.server.history)
        if (out / _TEST_SCORES).exists():
            self.test_scores = json.loads((out / _TEST_SCORES).read_bytes())[:done]
        self.test_scores += [{}] * (done - len(self.test_scores))

    def _require_same_clients(self, checkpoint: dict[str, Any]) -> None:
        """A ledger belongs to the client at its place in the list."""
        if "server" not in checkpoint:
            raise ValueError(f"cannot resume {self.out}: it holds no federated run")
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
        extra = {"server": self.server.state_dict(), "clients": self.names} | self.data
        spent = {"spending": spending(self.clients)}
        files.save(self.out / files.CHECKPOINT, self.model._state() | extra | spent)

    def save_results(self, metrics: dict[str, Any]) -> dict[str, Any]:
        history = self.server.history
        scores = self.test_scores + [{}] * len(history)
        history = [record | own for record, own in zip(history, scores, strict=False)]
        stopped = "the clients' privacy budgets are spent" if self.server._budgets_spent else None
        headline = self.model._task.headline
        metrics = {f"test_{headline}": None, "clients": self.names} | metrics
        metrics |= {"rounds": len(history), "stopped_early": stopped, "history": history}
        self.model.save(self.out / files.MODEL)
        write_json(self.out / files.METRICS, metrics)
        if can_plot() and self.server.plan.algorithm != "sums":
            plot_history(self.out / "learning_curve.png", history, "round", headline)
        return metrics


def resolved(
    config: FederatedConfig,
    dataset: Dataset,
    members: dict[str, np.ndarray],
    architecture: Architecture,
) -> FederatedConfig:
    """With what `public` leaves open taken from the clients, whose rows are the `members`."""
    given = config.public
    if given.clients is not None and given.clients.keys() != members.keys():
        # With no name in common, every group would be taken for a test group.
        held_out = config.split.test_groups or ()
        found = map(str, np.unique(np.asarray(dataset.groups)))
        groups = list(members) or [group for group in found if group not in held_out]
        raise ValueError(
            f"{config.data.path or 'fit'}: public.clients must name the training groups "
            f"{', '.join(groups) or '(the split leaves none)'}, not {', '.join(given.clients)}"
        )
    architecture.check(config.model)
    facts: dict[str, Any] = {"clients": {name: len(own) for name, own in members.items()}}
    if config.lacking("scale"):
        train = np.sort(np.concatenate(list(members.values())))
        facts |= vars(task_named(config.task).fit(dataset, train))
        if "classes" in facts:
            facts["classes"] = [str(label) for label in facts["classes"]]
        step = ChannelScale(shared=config.preprocessing.units == "shared")
        parts = (Inputs.of(dataset, own) for own in members.values())
        step.finish(added([step.sums(x, None, checked_weight(None, len(x))) for x in parts]))
        scale = step.scale.square()
        facts["scale"] = scale.where(scale.isfinite(), scale[scale.isfinite()].median()).tolist()
    public = PublicConfig.parse(facts | given.model_dump(exclude_none=True), "public")
    # One row can make a file complex, so under privacy the config must say so.
    is_complex = dataset.X.is_complex() and config.privacy is None
    dtype = config.federation.dtype or ("complex64" if is_complex else "float32")
    config = config.with_values({"public": public, "federation.dtype": dtype})
    kind, shape = resolve_input(
        architecture, config, dataset, config.public_task().outputs, getattr(torch, dtype)
    )
    if config.privacy is not None and given.shape not in (None, list(shape)):
        raise ValueError(
            f"{config.data.path or 'X'} has samples {shape}, not public.shape {given.shape}"
        )
    model = architecture.resolve(config.model, shape)
    return config.with_values({"model": model, "model.input": kind, "public.shape": list(shape)})


def _notes_on_data(model: Model, dataset: Dataset, train: np.ndarray) -> list[str]:
    steps, notes, data = model._preprocessing, list(dataset.notes), model._config.data
    paths = [Path(path) for path in (data.path, data.labels) if path]
    folders = [f"{path.parent}{os.sep}" for path in paths if path.parent.name]
    for folder in sorted(folders, key=len, reverse=True):
        notes = [note.replace(folder, "") for note in notes]
    x = Inputs.of(dataset, train)
    if singular := count_singular(steps, x):
        notes.append(f"{singular} training covariances are singular; applying shrinkage to them")
    if not model._config.preprocessing.adapt:
        notes += lost_channels(steps, x, "public.scale to one value a channel")
    return notes


def notes_on_settings(config: FederatedConfig, architecture: Architecture) -> list[str]:
    notes, settings = [], config.federation.model_dump(exclude_defaults=True)
    if config.federation.algorithm == "sums":
        unread = [key for key in settings if key not in ("algorithm", "dtype", "quorum", "timeout")]
        unread += ["model.options"] if config.model.is_blend and config.model.options else []
        notes += [f"a fit from sums does not read {key}, so it has no effect" for key in unread]
    elif architecture.needs_whitening and not config.preprocessing.adapt:
        notes.append(
            "the Karcher mean needs the pooled data, so the tangent space is taken at "
            "public.scale; with adapt it is at each client's own mean"
        )
    if config.privacy is not None and config.privacy.noise_seed is not None:
        notes.append("privacy.noise_seed makes the noise known: this run is not private")
    return notes


def run_federation(
    config: FederatedConfig, out: Path, resume: bool, progress: bool
) -> dict[str, Any]:
    with claimed(out, resume, config) as checkpoint:
        return _run(config, out, checkpoint, progress)


def _run(
    config: FederatedConfig, out: Path, checkpoint: dict[str, Any] | None, progress: bool
) -> dict[str, Any]:
    config = as_started(config, checkpoint)
    dataset = data_of_run(config, checkpoint) if config.privacy is None else private_data(config)
    if progress:
        say_what_was_read(dataclasses.replace(dataset, notes=[]))
    if dataset.groups is None:
        raise ValueError(
            f"{config.data.path} has no groups to be the clients; name them with --groups"
        )
    groups = dataset.groups
    if dataset.signals is not None and trials.is_ragged(dataset.signals):
        dataset.signals = None  # a client's examples are one tensor
    design = Design.of(dataset, task_named(config.task).strata(dataset))
    if config.privacy is None:
        settings = dataset.split, config.split, config.seed
        split = split_of_run(out, checkpoint, dataset, design, lambda d: make_split(d, *settings))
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
    architecture, is_measured = architecture_of(config.model.name), config.public.scale is None
    config = resolved(config, dataset, members, architecture)
    config = _compat.with_stored_scale(config, checkpoint) if is_measured else config
    model = config.initial_model(architecture)
    config, notes = cast(FederatedConfig, model._config), list(split.notes)
    if config.preprocessing.adapt:
        notes.append(ADAPT_NOTE)
    if config.privacy is not None:
        notes.append(
            "the client sizes, scale and classes under `public` in config.yaml are not protected"
        )
    notes += notes_on_settings(config, architecture)
    model._channels = None if config.privacy else dataset.channels
    clients = clients_of(model, dataset, members, out / "ledgers")
    traces = {"data": fingerprint(dataset), "split": split_state(split, dataset)}
    folder = RunFolder(out, checkpoint, model, traces, clients)
    for note in reversed(_notes_on_data(model, dataset, split.train)):
        if config.privacy is None:
            notes.insert(0, note)
        else:  # for the data's owner alone, so into no file
            warnings.warn(note, stacklevel=2)
    if progress:
        say(f"{config.federation.algorithm} on {len(clients)} clients; testing {split.description}")
        for note in notes:
            say(f"note: {note}")

    def outputs() -> torch.Tensor:
        return model._outputs_at(dataset, split.test, groups, config.preprocessing.adapt)

    def test() -> dict[str, Any]:
        can_test = len(split.test) and is_fitted(model.network)
        return scores_on_test(model._task, dataset, split.test, outputs()) if can_test else {}

    def after_round() -> None:
        folder.record_test({k: v for k, v in test().items() if k == f"test_{model._task.headline}"})
        folder.save_checkpoint()

    epsilons = run_rounds(folder.server, clients, after_round, progress).epsilons
    metrics = test() | {
        "test_set": split.description,
        "epsilon": max(epsilons) if epsilons else None,
        "noise_is_secret": config.privacy and config.privacy.noise_seed is None,
        "used_unlabelled_test_data": bool(config.preprocessing.adapt),
        "notes": notes,
    }
    metrics = folder.save_results(metrics)
    if config.privacy is None:  # a report tells of the training data
        title, history = (
            f"{config.model.name}, by {config.federation.algorithm}",
            metrics["history"],
        )
        results = Results(model, dataset, design, title, split.description, notes, history, "round")
        if len(split.test):
            results.splits, results.outputs = [split], outputs()
        metrics |= write_report(out, results)
        write_json(out / files.METRICS, metrics)
    else:  # for the data's owner alone, so into no file
        metrics["cautions"] = cautions(design, [split]) + model._task.cautions(dataset, split.test)
    if can_plot() and len(split.test):
        draw_test_results(out, model, dataset, split.test, outputs())
    return metrics

"""Every model takes every path, or is refused with the layer that stands in the way."""

import datetime
import gc
import json
import os
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist

from tests.helpers import assert_near
from tests.layouts import signals
from tests.test_distributed import outputs_of, two_ranks
from tests.training.test_modules import WithDomains, assert_is_a_plain_module
from torchriem import SPDClassifier, federated, nn
from torchriem.training import load_model, train

pytestmark = [pytest.mark.integration, pytest.mark.filterwarnings("ignore::UserWarning")]
PATHS = ("ranks", "federation", "privacy", "domains", "adaptation", "export")
# "yes", or the layer that the refusal names. Federation is tried with adapt where it needs that.
TABLE = """
auto          yes                   yes  yes                   yes yes yes
chartnet      yes                   yes  yes                   yes yes yes
tangent       yes                   yes  yes                   yes yes yes
spdnet        yes                   yes  yes                   yes yes yes
batch-norm    yes                   yes  SPDBatchNorm          yes yes yes
tsmnet        MomentumSPDBatchNorm  yes  MomentumSPDBatchNorm  yes yes yes
tensorcspnet  yes                   yes  SPDBatchNorm          yes yes yes
matt          BatchNorm1d           yes  BatchNorm1d           yes yes yes
eegspdnet     yes                   yes  yes                   yes yes yes
phasespdnet   yes                   yes  yes                   yes yes yes
green         BatchNorm1d           yes  BatchNorm1d           yes yes yes
own           DomainSPDBatchNorm    yes  DomainSPDBatchNorm    yes yes yes
kernel-head   yes                   KernelRidgeHead KernelRidgeHead yes yes yes
"""
EXPECTED = {
    row.split()[0]: dict(zip(PATHS, row.split()[1:], strict=True))
    for row in TABLE.split("\n")[1:-1]
}
Y, GROUPS = np.arange(36) % 2, np.arange(36) // 12
X = signals(Y).astype(np.float32)
SETTINGS = {
    "auto": {"front_end": "covariance;delays:2x1"},
    "chartnet": {"front_end": "covariance;local:2", "options": {"cosines": 64}},
    "batch-norm": {"name": "spdnet", "batch_norm": True},
    "phasespdnet": {"options": {"copies": 2, "lag": 1}},
    "own": {"name": WithDomains},
    "kernel-head": {"name": nn.Pipeline(nn.TangentSpace(), nn.KernelRidgeHead("gaussian"))},
}


def settings_of(model):
    settings = {"name": model} | SETTINGS.get(model, {})
    return settings.pop("name"), settings


def fitted(model, **options):
    name, settings = settings_of(model)
    estimator = SPDClassifier(name, sfreq=100, epochs=2, random_state=0, **settings, **options)
    return estimator.fit(X, Y, GROUPS)


def run(model, folder, out):
    name, settings = settings_of(model)
    data = {"path": str(folder / "d.npz"), "sfreq": 100}
    config = {"data": data, "model": settings, "training": {"epochs": 2, "dtype": "float64"}}
    train(config, folder / out / model, progress=False, model=name)


def outcome(function, *arguments, **options):
    try:
        function(*arguments, **options)
    except ValueError as error:
        if not (layer := re.search(r"\((\w+)\) .*\. (Use|Train|Set) ", str(error))):
            raise
        return layer[1]
    return "yes"


@pytest.fixture(scope="module")
def on_ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    np.savez(folder / "d.npz", X=X, y=Y, groups=GROUPS)
    with two_ranks("tests.training.test_paths", str(folder)) as ranks:
        outputs_of(ranks)
    return folder


def federate(model, **options):
    name, settings = settings_of(model)
    settings.pop("front_end", None)
    clients = [(X[k == GROUPS], Y[k == GROUPS]) for k in range(3)]
    section = {"name": name} | settings if isinstance(name, str) else name
    result = federated.fit(clients, section, data={"sfreq": 100}, **options)
    assert np.isfinite(result.predict_proba(X, GROUPS, adapt="preprocessing" in options)).all()


@pytest.mark.parametrize("model", EXPECTED)
def test_the_table_of_paths(model, on_ranks):
    pytest.importorskip("dp_accounting")
    found = {"ranks": json.loads((on_ranks / "ranks.json").read_text())[model]}
    if found["ranks"] == "yes":
        run(model, on_ranks, "one")
        paths = (on_ranks / out / model / "model.pt" for out in ("one", "two"))
        one, two = (load_model(path, model=settings_of(model)[0]) for path in paths)
        assert_near(two.predict_proba(X), one.predict_proba(X), 1e-6)

    rounds = {} if model in ("auto", "chartnet", "kernel-head") else {"federation": {"rounds": 2}}
    by_domain = {"preprocessing": {"adapt": True}} if model in ("tsmnet", "own") else {}
    found["federation"] = outcome(federate, model, **rounds, **by_domain)
    public = {"scale": 1.0, "classes": [0, 1]}
    found["privacy"] = outcome(federate, model, privacy=8.0, public=public, **rounds)

    plain, adapting = fitted(model), fitted(model, adapt=True)
    logits = adapting.module_(torch.tensor(X), torch.tensor(GROUPS)).detach()
    found["domains"] = outcome(
        assert_near, logits.softmax(1), adapting.predict_proba(X, GROUPS), 1e-4
    )
    # Adapting removes a new recording's gain.
    calibrated = [plain.calibrate(gain * X).predict_proba(gain * X) for gain in (1, 8)]
    found["adaptation"] = outcome(assert_near, *calibrated, 1e-3)
    expected = plain.model_.predict_proba(X)
    found["export"] = outcome(assert_is_a_plain_module, plain.module_, X, expected, WithDomains)
    assert found == EXPECTED[model]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    place, rank = Path(sys.argv[1]), int(os.environ["RANK"])
    waiting = datetime.timedelta(seconds=100)
    dist.init_process_group("gloo", f"file://{place}/rendezvous", waiting, 2, rank)
    outcomes = {model: outcome(run, model, place, "two") for model in EXPECTED}
    if rank == 0:
        (place / "ranks.json").write_text(json.dumps(outcomes))
    gc.collect()
    dist.destroy_process_group()

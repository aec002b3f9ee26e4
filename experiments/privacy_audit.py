"""How much an observer of one private round really learns about a canary example."""

import contextlib
import copy
import functools
import math
from collections.abc import Iterator
from typing import Any
from unittest import mock

import torch
from scipy.stats import beta
from torch import Tensor

from experiments.harness import Experiment, random_spd
from torchriem import federated, nn
from torchriem.federated._config import FederatedConfig
from torchriem.federated._parties import client_builder
from torchriem.federated._sums import _scale_of
from torchriem.privacy._entropy import Entropy


def loss(model: torch.nn.Module, x: Tensor, y: Tensor) -> Tensor:
    return torch.nn.functional.cross_entropy(model(x), y)


@contextlib.contextmanager
def noise_times(factor: float) -> Iterator[None]:
    """The control: a client that adds less noise than it accounts for."""
    gaussian = Entropy.gaussian
    with mock.patch.object(Entropy, "gaussian", lambda own, like: factor * gaussian(own, like)):
        yield


def messages(
    model: torch.nn.Module, data: tuple[Tensor, ...], size: int, count: int, **privacy: Any
) -> Tensor:
    """What the server receives in `count` independent runs of one round."""
    plan = federated.Plan(
        algorithm="prifed", sizes=[size], rounds=1, local_steps=1, lr=0.01, privacy=privacy
    )
    request, replies = federated.Server(model, plan).open_round(lambda _: {}), []
    for _ in range(count):
        reply = federated.Client(copy.deepcopy(model), data, loss, plan, 0).answer(request)
        replies.append(torch.cat([tensor.flatten() for tensor in reply.tensors.values()]))
    return torch.stack(replies)


def sums(data: tuple[Tensor, ...], size: int, count: int, **privacy: Any) -> Tensor:
    """The same for the model auto, in the units in which it clips."""
    public = {"clients": {"a": size}, "classes": [0, 1], "scale": 1, "shape": [6, 6]}
    settings = {"model": "auto", "public": public, "privacy": privacy}
    build = client_builder(FederatedConfig.parse(settings, "the audit").initial_model())
    request = federated.Request("sums", 1, [0], {})
    replies = (build(data=data, index=0).answer(request).tensors for _ in range(count))
    return torch.stack(
        [torch.cat([x.flatten() * _scale_of(name) for name, x in own.items()]) for own in replies]
    )


def lower_bound(present: Tensor, absent: Tensor, threshold: float, delta: float) -> float:
    """On epsilon, from Clopper-Pearson intervals that hold together with 95% confidence."""
    hits, alarms = int((present > threshold).sum()), int((absent > threshold).sum())
    least = beta.ppf(0.025, hits, len(present) - hits + 1) if hits else 0
    most = beta.ppf(0.975, alarms + 1, len(absent) - alarms) if alarms < len(absent) else 1
    return math.log(max(1, (least - delta) / most))


def audit(config: Any, dropout: float, optimizer: str | None, noise: float) -> tuple[float, float]:
    """The canary's shift of the un-noised sum in clips, and the bound on epsilon."""
    layers = nn.BiMap(6, 4), nn.LogEig(), nn.Vectorize(), torch.nn.Dropout(dropout)
    model = torch.nn.Sequential(*layers, torch.nn.Linear(10, 2)).double()
    x, y = random_spd(config.size, 6, spread=1.0), torch.arange(config.size) % 2
    x[0] *= 1e6
    send, unit = functools.partial(messages, model, optimizer=optimizer), 0.01 / config.size
    if optimizer is None:
        send, unit, x, y = sums, 1, x[:10], y[:10]  # it takes its examples one at a time

    def exact(data: tuple[Tensor, ...]) -> Tensor:
        """The observer knows both data sets and the public seed, and so the un-noised messages."""
        return send(data, config.size, 1, noise_multiplier=0)[0]

    b = exact((x[1:], y[1:]))
    # Far out, and with the label that moves the model most.
    y = max(
        (y.index_fill(0, torch.tensor(0), k) for k in (0, 1)),
        key=lambda y: (exact((x, y)) - b).norm(),
    )
    a, worlds = exact((x, y)), ((x, y), (x[1:], y[1:]))
    budget = {"epsilon": config.epsilon, "delta": config.delta}
    with noise_times(noise):
        present, absent = (
            (send(w, config.size, config.trials, **budget) - b) @ (a - b) for w in worlds
        )
    # The threshold is chosen on a quarter of the trials, and judged on the others.
    cut = config.trials // 4
    threshold = max(
        present[:cut].tolist(),
        key=lambda value: lower_bound(present[:cut], absent[:cut], value, config.delta),
    )
    bound = lower_bound(present[cut:], absent[cut:], threshold, config.delta)
    return (a - b).norm().item() / unit, bound


def main() -> None:
    experiment = Experiment(__file__, __doc__)
    config, rows = experiment.config, []
    for name, case in config.cases.items():
        shift, bound = audit(config, **case)
        verdict = "caught" if bound > config.epsilon else "consistent"
        rows.append([name, f"{shift:.2f}", f"{config.epsilon:g}", f"{bound:.2f}", verdict])
    experiment.table(
        ["Client", "Canary's shift (clips)", "Claimed epsilon", "Audited lower bound", "Verdict"],
        rows,
    )


if __name__ == "__main__":
    main()

"""A whole federation in one process."""

import copy
import functools
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from tqdm import tqdm

from torchriem._runs import files, first_difference
from torchriem._runtime import in_any_grad_mode
from torchriem.federated._client import Client
from torchriem.federated._plan import Plan, PrivacySettings
from torchriem.federated._server import Server
from torchriem.optim.internal import Proximal, Tensors
from torchriem.privacy import Ledger
from torchriem.privacy.internal import Loss, count_examples

_FREE_ON_RESUMING = {"rounds", "outlier_ratio"}


@dataclass(frozen=True)
class Simulation:
    """A dict for each round; and for each client, its unshared buffers and any epsilon it spent.

    Example:
        >>> import torch
        >>> from torchriem.federated import simulate
        >>> def loss(model, x): return model(x).square().mean()
        >>> model, clients = torch.nn.Linear(3, 1), [(torch.randn(8, 3),) for _ in range(2)]
        >>> result = simulate(
        ...     model, clients, loss, algorithm="fedavg", rounds=3, local_steps=1, lr=0.1
        ... )
        >>> len(result.history), result.history[-1]["clients"], result.epsilons
        (3, [0, 1], None)
    """

    history: list[dict[str, Any]]
    local_buffers: list[Tensors]
    epsilons: list[float] | None


def make_clients(
    build: Callable[..., Client],
    data: Sequence[Sequence[Tensor]],
    privacy: PrivacySettings | None,
    ledgers: Path | None,
) -> list[Client]:
    clients = []
    for index, own in enumerate(data):
        ledger = None
        if privacy is not None and ledgers is not None:
            budget = privacy.epsilon or math.inf, privacy.delta
            ledger = Ledger(*budget, ledgers / f"client-{index}.json")
        clients.append(build(data=own, index=index, ledger=ledger))
    return clients


def spending(clients: list[Client]) -> list[list[list[float]]]:
    """What each private client's ledger holds, for a checkpoint."""
    return [[list(each) for each in c.ledger._releases()] for c in clients if c.ledger is not None]


def require_ledgers(clients: list[Client], stored: dict[str, Any]) -> None:
    for client in (client for client in clients if client.ledger is not None):
        releases = stored["spending"][client.index] if stored.get("spending") else None
        rounds = sum(client.index in record["clients"] for record in stored["server"]["history"])
        client._require_spending(releases, rounds)


def run_rounds(
    server: Server, clients: list[Client], after_round: Callable[[], None], progress: bool
) -> Simulation:
    total = None if server.plan.algorithm == "sums" else server.plan.rounds
    done = len(server.history)
    with tqdm(
        desc="federating", total=total, initial=done, unit="round", disable=not progress
    ) as bar:
        while not server.is_over:
            server._run_round(lambda index, request: clients[index].answer(request))
            if len(server.history) > done:
                done += 1
                after_round()
                bar.set_postfix(
                    {k: v for k, v in server.history[-1].items() if isinstance(v, float)},
                    refresh=False,
                )
                bar.update()
    server.finish()
    epsilons = [client.ledger.spent() for client in clients if client.ledger]
    return Simulation(
        server.history, [client.local_buffers for client in clients], epsilons or None
    )


@in_any_grad_mode
def simulate(
    model: nn.Module,
    clients: Sequence[Sequence[Tensor]],
    loss: Loss,
    *,
    algorithm: str,
    rounds: int,
    local_steps: int | Sequence[int],
    lr: float | Sequence[float],
    batch_size: int | None = None,
    participation: float = 1.0,
    seed: int | None = None,
    aggregation: str = "tangent",
    output: str = "last",
    buffers: str = "aggregate",
    quorum: int = 1,
    schedule: str | Sequence[float] | Callable[[int], float] = "constant",
    local_optimizer: str | Sequence[str] = "sgd",
    local_output: str = "last",
    l1: float = 0.0,
    proximal: Proximal | None = None,
    outlier_ratio: float | None = 100.0,
    sizes: Sequence[int] | None = None,
    evaluate: Callable[[nn.Module], dict[str, float]] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    ledgers: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **privacy: Any,
) -> Simulation:
    """Train `model`, in place, across clients that each hold a tuple of tensors.

    The algorithms follow McMahan et al. 2017 (FedAvg), Li and Ma 2022 (RFedSVRG), and Huang, Huang,
    Jawanpuria and Mishra 2024 (PriFed).

    Args:
        loss: `loss(model, *batch)`, a mean over the batch, with any regulariser.
        algorithm: "fedavg", "rfedsvrg" or "prifed".
        local_steps, lr: one value, or one for each client.
        batch_size: None takes a client's whole data. Under "prifed" it is the expected size.
        participation: the share of the clients that is sampled in each round.
        seed: decides clients, batches and dropout, but never a private client's sample or noise.
        aggregation: the one-step "tangent" mean, the full "karcher" mean, or the "projected" mean.
        output: the "last" iterate, or a "random" one.
        buffers: "aggregate" running statistics, or keep them "local".
        quorum: a round with fewer usable answers raises QuorumError.
        schedule: the share of `lr` in round t = 1, 2, ...: "constant", "inverse" (1 / t),
            "inverse-sqrt", "cosine", a list, or a function of t - 1.
        local_optimizer: under "fedavg", "sgd", "momentum" or "adam"; or one for each client.
        local_output: a client sends its "last" local iterate, or a "random" one.
        l1: the weight of an L1 penalty on the plain parameters, applied by its proximal step.
        proximal: any other such step, as `proximal(name, value, step)`.
        outlier_ratio: a large update that is this many times the usual one is rejected.
        sizes: the clients' public sizes, which weigh them and need not be exact. By default
            their true sizes are taken as public.
        evaluate: called on the model after each round; its result joins the history.
        checkpoint: a file that is written after each round, and resumed from if it exists.
        ledgers: a folder for the clients' privacy ledgers; by default beside the checkpoint.
        privacy: for "prifed": `epsilon` or `noise_multiplier`, and `delta` (1e-5), `clip` (1),
            `optimizer` ("dp-rsgd" or "dp-rsvrg", or one for each client), `difference_clip` and
            `noise_seed`.

    Example:
        >>> import torch
        >>> from geoopt import ManifoldParameter
        >>> from torchriem import federated, manifolds
        >>> space, model = manifolds.SPD(), torch.nn.Module()
        >>> model.mean = ManifoldParameter(torch.eye(2), manifold=space)
        >>> def loss(model, x): return space.dist2(model.mean, x).mean() / 2
        >>> clients = [(scale * torch.eye(2).expand(5, 2, 2),) for scale in (2.0, 8.0)]
        >>> result = federated.simulate(
        ...     model, clients, loss, algorithm="rfedsvrg", rounds=2, local_steps=1, lr=1.0
        ... )
        >>> model.mean.diagonal().detach().round(decimals=3)  # the Karcher mean of all the data
        tensor([4., 4.])
    """
    if unknown := privacy.keys() - PrivacySettings.model_fields.keys():
        raise TypeError(f"simulate got an unexpected keyword argument {min(unknown)!r}")
    path = None if checkpoint is None else Path(checkpoint)
    stored = files.restore(path) if path is not None and path.exists() else None
    if stored is not None and "plan" not in stored:
        raise ValueError(f"{path} is not a checkpoint of simulate")
    if seed is None:
        seed = (
            int(torch.randint(2**62, (), device="cpu"))
            if stored is None
            else stored["plan"]["seed"]
        )
    counts = [count_examples(own, f"client {index}") for index, own in enumerate(clients)]
    if sizes is not None and len(sizes) != len(counts):
        raise ValueError(f"sizes has {len(sizes)} values for {len(counts)} clients")
    settings = {
        "sizes": counts if sizes is None else list(sizes), "outlier_ratio": outlier_ratio,
        "algorithm": algorithm, "rounds": rounds, "local_steps": local_steps, "lr": lr,
        "batch_size": batch_size, "participation": participation, "seed": seed,
        "aggregation": aggregation, "output": output, "buffers": buffers, "quorum": quorum,
        "schedule": [schedule(t) for t in range(rounds)] if callable(schedule) else schedule,
        "local_optimizer": local_optimizer, "local_output": local_output, "l1": l1,
        "privacy": privacy or None,
    }  # fmt: skip
    plan = Plan.parse(settings, "simulate")
    folder = Path(ledgers) if ledgers else path and path.with_name(path.name + ".ledgers")
    server = Server(model, plan, proximal=proximal)
    build = functools.partial(Client, copy.deepcopy(model), loss=loss, plan=plan, proximal=proximal)
    members = make_clients(build, clients, plan.privacy, folder)
    if stored is not None:
        earlier = Plan.parse(stored["plan"], path).model_dump(exclude=_FREE_ON_RESUMING)
        now = plan.model_dump(exclude=_FREE_ON_RESUMING)
        if isinstance(plan.schedule, list) and isinstance(earlier["schedule"], list):
            now["schedule"] = plan.schedule[: len(earlier["schedule"])]
        if changed := first_difference(earlier, now):
            raise ValueError(f"cannot resume from {path}: {changed}")
        require_ledgers(members, stored)
        server.load_state_dict(stored["server"])
        for member, own in zip(members, stored["local_buffers"], strict=True):
            member.local_buffers = own

    def after_round() -> None:
        if evaluate is not None:
            server.history[-1] |= {key: float(value) for key, value in evaluate(model).items()}
        if path is not None:
            own = [member.local_buffers for member in members]
            path.parent.mkdir(parents=True, exist_ok=True)
            state = {"plan": plan.model_dump(), "server": server.state_dict(), "local_buffers": own}
            files.save(path, state | {"spending": spending(members)})

    return run_rounds(server, members, after_round, progress)

"""What the server and all clients agree on before they start. All of it is public."""

import functools
import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    Field,
    NonNegativeFloat,
    PositiveFloat,
    PositiveInt,
    field_validator,
    model_validator,
)

from torchriem._schema import Schema, Seed
from torchriem.optim.internal import Proximal, Tensors
from torchriem.privacy.internal import Release, calibrate

PrivateOptimizer = Literal["dp-rsgd", "dp-rsvrg"]
LocalOptimizer = Literal["sgd", "momentum", "adam"]
Schedule = Literal["constant", "inverse", "inverse-sqrt", "cosine"]


class PrivacySettings(Schema):
    epsilon: PositiveFloat | None = None
    delta: Annotated[float, Field(gt=0, lt=1)] = 1e-5
    clip: PositiveFloat = 1.0
    optimizer: PrivateOptimizer | list[PrivateOptimizer] | dict[str, PrivateOptimizer] = "dp-rsgd"
    difference_clip: PositiveFloat | None = None
    noise_multiplier: NonNegativeFloat | None = None
    noise_seed: Seed | None = None

    def _noise(self, whole_run: Callable[[float], tuple[Release, ...]]) -> float:
        if self.noise_multiplier is None and self.epsilon is not None:
            return calibrate(whole_run, self.epsilon, self.delta)
        return self.noise_multiplier or 0.0


class RoundSettings(Schema):
    algorithm: Literal["fedavg", "rfedsvrg", "prifed", "sums"] = "fedavg"
    rounds: PositiveInt = 50
    batch_size: PositiveInt | None = None
    participation: Annotated[float, Field(gt=0, le=1)] = 1.0
    aggregation: Literal["tangent", "karcher", "projected"] = "tangent"
    output: Literal["last", "random"] = "last"
    quorum: PositiveInt = 1
    schedule: Schedule | list[PositiveFloat] = "constant"
    local_output: Literal["last", "random"] = "last"
    l1: NonNegativeFloat = 0.0
    outlier_ratio: Annotated[float, Field(gt=1)] | None = 100.0

    @field_validator("schedule", mode="before")
    @classmethod
    def _check_factors(cls, schedule: Any) -> Any:
        for number, factor in enumerate(schedule if isinstance(schedule, list) else [], 1):
            if isinstance(factor, int | float) and not 0 < factor < math.inf:
                raise ValueError(f"factors must be positive, and round {number} has {factor}")
        return schedule


class Plan(RoundSettings):
    """`simulate`'s arguments and the clients' `sizes`. A client is known by its place there.

    Example:
        >>> from torchriem.federated import Plan
        >>> plan = Plan(sizes=[40, 60], algorithm="rfedsvrg", rounds=5, local_steps=[2, 3], lr=0.1)
        >>> plan.aggregation, plan.participation
        ('tangent', 1.0)
        >>> Plan.model_validate_json(plan.model_dump_json()) == plan
        True
    """

    sizes: Annotated[list[PositiveInt], Field(min_length=1)]
    local_steps: PositiveInt | list[PositiveInt]
    lr: PositiveFloat | list[PositiveFloat]
    local_optimizer: LocalOptimizer | list[LocalOptimizer] = "sgd"
    buffers: Literal["aggregate", "local"] = "aggregate"
    seed: Seed = 0
    privacy: PrivacySettings | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, values in self._per_client().items():
            if isinstance(values, list | dict) and len(values) != len(self.sizes):
                raise ValueError(f"{name} has {len(values)} values for {len(self.sizes)} clients")
            if isinstance(values, dict):
                raise ValueError(
                    f"a plan knows its clients by their places, so {name} must be a list"
                )
        if isinstance(self.schedule, list) and len(self.schedule) < self.rounds:
            raise ValueError(f"schedule has {len(self.schedule)} factors for {self.rounds} rounds")
        if not self._takes_plain_steps() and (self.algorithm != "fedavg" or self.l1):
            raise ValueError(
                "local_optimizer is for fedavg without l1: corrections and proximal steps belong "
                "to plain steps, and private clients choose by privacy.optimizer"
            )
        if self.local_output == "random" and self.algorithm == "prifed":
            raise ValueError("local_output is for fedavg and rfedsvrg")
        if self.algorithm not in ("prifed", "sums") and self.privacy is not None:
            raise ValueError(
                f"privacy settings need the algorithm 'prifed'; {self.algorithm} is not private"
            )
        privacy = self.privacy or PrivacySettings()
        is_private = self.algorithm == "prifed" or self.privacy is not None
        if is_private and privacy.epsilon is None and privacy.noise_multiplier is None:
            raise ValueError(
                f"{self.algorithm} needs a privacy budget: give epsilon, or noise_multiplier"
            )
        if self.quorum > self._round_size():
            raise ValueError(
                f"a quorum of {self.quorum} exceeds the {self._round_size()} clients of a round"
            )
        return self

    def _round_size(self) -> int:
        return max(1, round(self.participation * len(self.sizes)))

    def _per_client(self) -> dict[str, Any]:
        settings = {key: getattr(self, key) for key in ("local_steps", "lr", "local_optimizer")}
        return settings | {"optimizer": self.privacy and self.privacy.optimizer}

    def _own(self, name: str, client: int) -> Any:
        values = self._per_client()[name]
        return values[client] if isinstance(values, list) else values

    def _takes_plain_steps(self) -> bool:
        return all(self._own("local_optimizer", k) == "sgd" for k in range(len(self.sizes)))

    def _proximal(self, own: Proximal | None) -> Proximal | None:
        """The penalty's proximal map: the caller's own, or that of `l1`."""
        if own is not None and (self.l1 or not self._takes_plain_steps()):
            raise ValueError("proximal takes the place of l1, and needs the local_optimizer sgd")
        if not self.l1:
            return own
        return lambda _, value, step: value.sgn() * (value.abs() - step * self.l1).clamp_min(0)

    def _stride(self, client: int) -> float:
        return self._own("lr", client) * self._own("local_steps", client)

    def _rate_factor(self, round_number: int) -> float:
        if isinstance(self.schedule, list):
            return self.schedule[round_number - 1]
        if self.schedule == "cosine":
            return (1 + math.cos(math.pi * (round_number - 1) / self.rounds)) / 2
        return round_number ** -{"constant": 0, "inverse": 1, "inverse-sqrt": 0.5}[self.schedule]

    def _sampled(self, round_number: int) -> list[int]:
        return _sample(self.seed, round_number, len(self.sizes), self._round_size())

    def _most_rounds(self) -> int:
        """How often the busiest client is sampled."""
        return _busiest(self.seed, self.rounds, len(self.sizes), self._round_size())


def _sample(seed: int, round_number: int, clients: int, size: int) -> list[int]:
    return sorted(
        np.random.default_rng([seed, 0, round_number]).permutation(clients)[:size].tolist()
    )


@functools.lru_cache(8)
def _busiest(seed: int, rounds: int, clients: int, size: int) -> int:
    return max(
        Counter(k for t in range(1, rounds + 1) for k in _sample(seed, t, clients, size)).values()
    )


@dataclass(frozen=True)
class Request:
    """The server's message: compute the "gradient" at `state`, "train" from it, or send "sums".

    Example:
        >>> import torch
        >>> from torchriem.federated import Plan, Server
        >>> server = Server(torch.nn.Linear(1, 1), Plan(sizes=[10, 30], local_steps=1, lr=0.1))
        >>> request = server.open_round(lambda _: {})
        >>> request.task, request.round, request.clients, sorted(request.state)
        ('train', 1, [0, 1], ['bias', 'weight'])
    """

    task: Literal["gradient", "train", "sums"]
    round: int
    clients: list[int]
    state: Tensors
    gradient: Tensors | None = None


@dataclass(frozen=True)
class Reply:
    """A client's tensors, or why it has none. A private client's has no loss.

    Example:
        >>> import torch
        >>> from torchriem.federated import Reply
        >>> Reply({"weight": torch.ones(2)}, loss=0.5)
        Reply(tensors={'weight': tensor([1., 1.])}, loss=0.5, refusal=None)
        >>> Reply(refusal="offline").tensors is None
        True
    """

    tensors: Tensors | None = None
    loss: float | None = None
    refusal: str | None = None


BUDGET_SPENT = "its privacy budget is spent"

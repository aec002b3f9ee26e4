"""Fitting in closed form: clients send sums over their samples, and the server solves."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import Module

from torchriem._runtime import without_autocast
from torchriem.federated._client import Client
from torchriem.federated._plan import BUDGET_SPENT, Plan, Reply, Request
from torchriem.federated._server import Replies, Server
from torchriem.federated._shared_state import fault_of
from torchriem.nn import KernelRidgeHead
from torchriem.nn.internal import Sums, checked_weight, is_fitted
from torchriem.privacy import BudgetExhaustedError, Ledger
from torchriem.privacy.internal import Release, noisy_sums

# Clients take turns in this many folds, and the server keeps a total for each.
FOLDS = 5
# Under privacy, a head's few small sums are scaled down before the clip, and so take less of it.
_MINOR_SCALE = 0.25


def added(parts: Sequence[Sums]) -> Sums:
    return {name: sum(part[name] for part in parts if part) for name in max(parts, key=len)}  # type: ignore[misc]


def _scale_of(name: str) -> float:
    return 1 if name.endswith(("squares", "products")) else _MINOR_SCALE


def _releases(noise: float) -> tuple[Release, ...]:
    return (Release(1.0, noise, 1),)


class Fitting(Module):
    """A copy of a network, part of the way through its fit. Each request holds its state.

    `example` is a made-up batch (x, y), whose sums show what a reply must look like.
    """

    def __init__(self, network: Module, example: tuple[Tensor, Tensor], outputs: int) -> None:
        super().__init__()
        self.network: Any = copy.deepcopy(network).eval()
        self.example, layers = example, self.network.modules()
        self.heads = [m for m in layers if isinstance(m, KernelRidgeHead) and not m.is_fitted]
        for head in self.heads:  # a client may lack some classes
            head.outputs = outputs

    @property
    def is_over(self) -> bool:
        return is_fitted(self.network)

    def sums(self, x: Tensor, y: Tensor, fold: int = 0) -> Sums:
        return self.network.sums(x, y, checked_weight(None, len(x)))

    def finish(self, folds: list[Sums]) -> None:
        self.network.finish(added(folds))

    def write_to(self, network: Any) -> None:
        network.load_state_dict(self.network.state_dict())


class SumsClient(Client):
    def __init__(
        self, fitting: Fitting, data: Sequence[Tensor], plan: Plan, index: int, ledger: Any = None
    ) -> None:
        self.plan, self.index, self.local_buffers = plan, index, {}
        self._fitting, self._data = fitting, list(data)
        self._open_ledger(ledger, _releases)

    @torch.no_grad()
    @without_autocast
    def answer(self, request: Request) -> Reply:
        fitting, privacy = self._fitting, self.plan.privacy
        if privacy is None:
            fitting.load_state_dict(request.state)
            return Reply(fitting.sums(self._data[0], self._data[1], self.index % FOLDS))

        def terms(x: Tensor, y: Tensor) -> Sums:
            return {name: own * _scale_of(name) for name, own in fitting.sums(x, y).items()}

        assert isinstance(self.ledger, Ledger)
        try:
            self.ledger._charge(_releases(self._noise))
        except BudgetExhaustedError:
            return Reply(refusal=BUDGET_SPENT)
        seed = None if privacy.noise_seed is None else [privacy.noise_seed, self.index]
        like = terms(*fitting.example)
        total = noisy_sums(terms, self._data, like, privacy.clip, self._noise, seed)
        return Reply({name: own / _scale_of(name) for name, own in total.items()})


class SumsServer(Server):
    """Asks every client in each round, until `model` is fitted."""

    def __init__(self, model: Module, fitting: Fitting, plan: Plan) -> None:
        self.model, self.fitting, self.plan = model, fitting, plan
        self.history, self._budgets_spent = [], False

    @property
    def is_over(self) -> bool:
        return self.fitting.is_over

    def open_round(self, exchange: object = None) -> Request:
        if self.plan.privacy is not None and self.history:
            raise ValueError("a private fit is one exchange, so no head can stand behind another")
        everyone = list(range(len(self.plan.sizes)))
        return Request("sums", len(self.history) + 1, everyone, self.fitting.state_dict())

    def close_round(self, request: Request, replies: Replies) -> None:
        self._add_up(request, lambda k: replies.get(k, Reply(refusal="it did not answer")))

    def _run_round(self, answer: Callable[[int, Request], Reply]) -> None:
        request = self.open_round()
        self._add_up(request, lambda k: answer(k, request))

    @torch.no_grad()
    @without_autocast
    def _add_up(self, request: Request, reply_of: Callable[[int], Reply]) -> None:
        """One reply at a time, since they are large."""
        like, folds = self.fitting.sums(*self.fitting.example), [Sums() for _ in range(FOLDS)]
        self._rejected, used = {}, []
        for k in request.clients:
            reply = reply_of(k)
            if fault := reply.refusal or fault_of(reply.tensors or {}, like):
                self._rejected[k] = f"{fault!s:.300}"
            else:
                folds[k % FOLDS] = added([folds[k % FOLDS], reply.tensors or {}])
                used.append(k)
        self._has_budgets(request)
        self._require_quorum(len(used), len(request.clients))
        if (privacy := self.plan.privacy) is not None:
            deviation = privacy._noise(_releases) * privacy.clip * math.sqrt(len(used))
            folds = [_outweighing_noise(added(folds), deviation)]
        self.fitting.finish(folds)
        self._record(request, used)
        self.finish()

    def finish(self) -> None:
        if self.is_over:
            self.fitting.write_to(self.model)

    def state_dict(self) -> dict[str, Any]:
        return {"fitting": self.fitting.state_dict(), "history": self.history}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.fitting.load_state_dict(state["fitting"])
        self.history = list(state["history"])
        self.finish()


def _outweighing_noise(total: Sums, deviation: float) -> Sums:
    """With a penalty on each head's slopes and intercept, which keeps its system definite.

    The noise on a symmetric matrix of size n has a norm of about 2 sqrt(n) deviations.
    """
    for name in [name for name in total if name.endswith("squares")]:
        penalty = 2.1 * deviation * math.sqrt(len(total[name]) + 1)
        total[name] = total[name].tril()
        total[name].diagonal().add_(penalty)
        total[name.removesuffix("squares") + "weight"] += penalty / _MINOR_SCALE**2
    return total

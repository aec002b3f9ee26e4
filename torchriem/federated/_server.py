"""The server's steps. They know no transport."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchriem._runtime import without_autocast
from torchriem.federated._aggregation import average, weighted_sum
from torchriem.federated._outliers import OutlierScreen
from torchriem.federated._plan import BUDGET_SPENT, Plan, Reply, Request
from torchriem.federated._shared_state import SharedState
from torchriem.optim.internal import Proximal, Tensors
from torchriem.privacy import BudgetExhaustedError
from torchriem.privacy.internal import fix_units

Replies = dict[int, Reply]


class QuorumError(RuntimeError):
    """Too few clients gave a usable answer. The model is as it was before the round.

    Example:
        >>> import torch
        >>> from torchriem.federated import Plan, QuorumError, Reply, Server
        >>> server = Server(torch.nn.Linear(1, 1), Plan(sizes=[10], local_steps=1, lr=0.1))
        >>> try:
        ...     server.close_round(server.open_round(lambda _: {}), {0: Reply(refusal="offline")})
        ... except QuorumError as error:
        ...     print(error)
        round 1: 0 of 1 clients gave a usable answer, and the quorum is 1 (client 0: offline)
    """


class Server:
    """Holds the global model. A round is `open_round`, the clients' answers, and `close_round`.

    `history` has a dict for each round, with the clients that were used and those rejected.

    The "tangent" mean moves the model x to retr(x, sum_k w_k inverse_retr(x, x_k)), where client
    k sent x_k and w_k is its share of the answering clients' sizes.

    Example:
        >>> import torch
        >>> from torchriem.federated import Plan, Reply, Server
        >>> model = torch.nn.Linear(1, 1, bias=False)
        >>> server = Server(model, Plan(sizes=[10, 30], rounds=1, local_steps=1, lr=0.1))
        >>> replies = {k: Reply({"weight": torch.tensor([[w]])}) for k, w in enumerate([2.0, 6.0])}
        >>> server.close_round(server.open_round(lambda _: {}), replies)
        >>> round(model.weight.item(), 3), server.is_over
        (5.0, True)
    """

    def __init__(self, model: nn.Module, plan: Plan, *, proximal: Proximal | None = None) -> None:
        if plan.algorithm == "sums":
            raise ValueError("the algorithm 'sums' is run by federated.fit and torchriem federate")
        self._proximal = plan._proximal(proximal)
        if plan.privacy is not None:
            fix_units(model)
        self.model, self.plan, self._shared = model, plan, SharedState(model, plan)
        self.history: list[dict[str, Any]] = []
        self._drawn: Tensors | None = None
        self._rejected: dict[int, str] = {}
        self._outliers = OutlierScreen(plan, self._shared)
        self._budgets_spent = False

    @property
    def is_over(self) -> bool:
        return self._budgets_spent or len(self.history) >= self.plan.rounds

    @without_autocast
    def _accepted(
        self, asked: list[int], replies: Replies, state: Tensors, are_points: bool
    ) -> dict[int, Tensors]:
        accepted, like = {}, state if are_points else self._shared.point.parameters
        for client in asked:
            reply = replies.get(client, Reply(refusal="it did not answer"))
            tensors = {
                k: v.to(like[k].device) if k in like and isinstance(v, Tensor) else v
                for k, v in (reply.tensors or {}).items()
            }
            fault = reply.refusal or self._shared.fault(tensors, like, are_points)
            if fault is None:
                accepted[client] = tensors
            else:
                self._rejected[client] = f"{fault!s:.300}"
        absurd = self._outliers.absurd(state, accepted, are_points)
        self._rejected |= absurd
        return {client: tensors for client, tensors in accepted.items() if client not in absurd}

    def _require_quorum(self, accepted: int, asked: int) -> None:
        if accepted < self.plan.quorum:
            raise QuorumError(
                f"round {len(self.history) + 1}: {accepted} of {asked} clients gave a usable "
                f"answer, and the quorum is {self.plan.quorum} ({self._reasons()})"
            )

    def _has_budgets(self, request: Request) -> bool:
        spent = sum(reason == BUDGET_SPENT for reason in self._rejected.values())
        has_budgets = len(request.clients) - spent >= self.plan.quorum
        if not (has_budgets or self.history):
            raise BudgetExhaustedError(
                "the clients' privacy budgets do not cover one round, so nothing was trained"
            )
        return has_budgets

    def _record(self, request: Request, clients: list[int], **more: Any) -> None:
        record = {"round": request.round, "clients": clients, "rejected": self._rejected}
        self.history.append(record | more)
        if self._rejected:
            warnings.warn(f"round {request.round}: rejected {self._reasons()}", stacklevel=3)

    def _run_round(self, answer: Callable[[int, Request], Reply]) -> None:
        def exchange(request: Request) -> Replies:
            return {client: answer(client, request) for client in request.clients}

        request = self.open_round(exchange)
        self.close_round(request, exchange(request))

    def _reasons(self) -> str:
        return "; ".join([f"client {k}: {reason}" for k, reason in self._rejected.items()][:5])

    @without_autocast
    def _mean_gradient(self, own: dict[int, Tensors]) -> Tensors:
        weights = self._weights(list(own))
        return {
            name: weighted_sum(weights, torch.stack([tensors[name] for tensors in own.values()]))
            for name in self._shared.point.parameters
        }

    def _weights(self, clients: list[int]) -> Tensor:
        sizes = torch.tensor(
            [self.plan.sizes[k] for k in clients], dtype=torch.float64, device="cpu"
        )
        return sizes / sizes.sum()

    def open_round(self, exchange: Callable[[Request], Replies]) -> Request:
        """The round's training request. RFedSVRG first asks everyone's gradient by `exchange`."""
        number, state, gradient = len(self.history) + 1, self._shared.read(), None
        self._rejected = {}
        if self.plan.algorithm == "rfedsvrg":
            everyone = list(range(len(self.plan.sizes)))
            replies = exchange(Request("gradient", number, everyone, state))
            own = self._accepted(everyone, replies, state, are_points=False)
            self._require_quorum(len(own), len(everyone))
            gradient = self._mean_gradient(own)
        return Request("train", number, self.plan._sampled(number), state, gradient)

    @torch.no_grad()
    @without_autocast
    def close_round(self, request: Request, replies: Replies) -> None:
        """Average the usable replies, weighted by size, into the model."""
        updates = self._accepted(request.clients, replies, request.state, are_points=True)
        if not self._has_budgets(request):
            self._budgets_spent = True
            message = (
                f"stopped after {len(self.history)} rounds: the clients' privacy budgets are spent"
            )
            return warnings.warn(message, stacklevel=2)
        self._require_quorum(len(updates), len(request.clients))
        weights, state, degenerate = self._weights(list(updates)), {}, []
        for name, manifold in self._shared.manifolds.items():
            points = torch.stack([tensors[name] for tensors in updates.values()])
            # Initial statistics know nothing of the data's units, so they are no place to start.
            current = points[0] if self._shared.is_initial_mean(name) else request.state[name]
            state[name], exact = average(manifold, current, points, weights, self.plan.aggregation)
            degenerate += [] if exact else [name]
        self._shared.write(state)
        # Averaging would undo the clients' zeros, so their last proximal step is taken after it.
        if self._proximal is not None and self.plan.algorithm != "rfedsvrg":
            lr = np.dot(weights.numpy(), [self.plan._own("lr", client) for client in updates])
            step = lr * self.plan._rate_factor(request.round)
            self._shared.point.take_proximal_step(self._proximal, step)
        # Keeping round t with probability 1 / t draws uniformly, wherever the run stops.
        keep = (
            np.random.default_rng([self.plan.seed, 2, request.round]).random() * request.round < 1
        )
        if self.plan.output == "random" and keep:
            self._drawn = self._shared.read()

        record: dict[str, Any] = {"degenerate": degenerate}
        losses = [replies[client].loss for client in updates]
        if all(isinstance(loss, int | float) and math.isfinite(loss) for loss in losses):
            record["loss"] = float(np.dot(weights.numpy(), np.array(losses)))
        self._record(request, list(updates), **record)
        if degenerate:
            warnings.warn(
                f"round {request.round}: the updates of {degenerate[0]} are too far apart to "
                "average exactly; lower lr or local_steps",
                stacklevel=2,
            )

    def finish(self) -> None:
        """Put the plan's `output`, the last iterate or a random one, into the model."""
        if self._drawn is not None:
            self._shared.write(self._drawn)

    def state_dict(self) -> dict[str, Any]:
        """All that is needed to go on; it loads with `weights_only=True`."""
        usual = {k: torch.tensor(v, dtype=torch.float64) for k, v in self._outliers.usual.items()}
        state = {"shared": self._shared.read(), "history": self.history, "drawn": self._drawn}
        return state | {"usual_updates": usual}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if fault := self._shared.fault(state["shared"], self._shared.read(), are_points=False):
            raise ValueError(f"the stored state does not fit this model: {fault}")
        self._shared.write(state["shared"])
        self.history, self._drawn = list(state["history"]), state["drawn"]
        self._outliers.usual = {k: float(v) for k, v in state.get("usual_updates", {}).items()}

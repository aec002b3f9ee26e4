"""A client's steps. They know no transport."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchriem._errors import BadSampleError
from torchriem._runtime import in_any_grad_mode, outside_inference, seeded
from torchriem.federated._plan import BUDGET_SPENT, Plan, Reply, Request
from torchriem.federated._shared_state import SharedState
from torchriem.optim import RiemannianAdam, RiemannianSGD
from torchriem.optim.internal import Proximal, Tensors
from torchriem.privacy import DPRSGD, DPRSVRG, BudgetExhaustedError, Ledger
from torchriem.privacy.internal import (
    Loss,
    Release,
    count_examples,
    require_private_model,
    require_public_state,
    svrg_releases,
)

PRIVATE_FAILURE = "it failed, and a private client does not say why"


def _releases(
    optimizer: str, rate: float, steps: int, rounds: int, noise: float
) -> tuple[Release, ...]:
    if optimizer == "dp-rsgd":
        return (Release(rate, noise, steps * rounds),)
    return svrg_releases(rate, noise, steps * rounds, steps)


class Client:
    """Answers the server's requests from its own data, as client `index` of the plan.

    `model` is scratch space, which clients in one process may share. Between requests a client
    keeps only its `local_buffers` and, if it is private, its `ledger`.

    Example:
        >>> import torch
        >>> from torchriem.federated import Client, Plan, Request
        >>> def loss(model, y): return (model.bias - y).square().mean() / 2
        >>> plan, data = Plan(sizes=[2], local_steps=1, lr=0.5), (torch.tensor([3.0, 5.0]),)
        >>> client = Client(torch.nn.Linear(1, 1), data, loss, plan, index=0)
        >>> state = {"weight": torch.zeros(1, 1), "bias": torch.zeros(1)}
        >>> client.answer(Request("train", 1, [0], state)).tensors["bias"]  # halfway to the mean
        tensor([2.])
    """

    def __init__(
        self,
        model: nn.Module,
        data: Sequence[Tensor],
        loss: Loss,
        plan: Plan,
        index: int,
        ledger: Ledger | None = None,
        *,
        proximal: Proximal | None = None,
    ) -> None:
        self._proximal = plan._proximal(proximal)
        self.plan, self.index = plan, index
        self._count = count_examples(data, f"client {index}")
        self._model, self._data, self._loss = model, outside_inference(data), loss
        self._shared = SharedState(model, plan)
        self._lr, self._steps = plan._own("lr", index), plan._own("local_steps", index)
        if plan.privacy is not None:
            require_private_model(model)
            require_public_state(model, loss, self._data)
        self.local_buffers = self._shared.read(self._shared.local_names)
        self._rate = min(1.0, (plan.batch_size or plan.sizes[index]) / plan.sizes[index])
        self._releases = functools.partial(
            _releases, plan._own("optimizer", index), self._rate, self._steps
        )
        self._open_ledger(ledger, lambda noise: self._releases(plan._most_rounds(), noise))

    def _open_ledger(
        self, ledger: Ledger | None, whole_run: Callable[[float], tuple[Release, ...]]
    ) -> None:
        self.ledger, privacy = ledger, self.plan.privacy
        if privacy is not None:
            self.ledger = ledger or Ledger(privacy.epsilon or math.inf, privacy.delta)
            self._noise = privacy._noise(whole_run)
            self.ledger._expect(whole_run(self._noise))
        elif ledger is not None:
            raise ValueError(
                "a client with a privacy ledger takes part only in the algorithm 'prifed', or in "
                "'sums' with privacy"
            )

    @in_any_grad_mode
    def answer(self, request: Request) -> Reply:
        private = self.plan.privacy is not None
        if private and request.task != "train":
            return Reply(refusal="a private client sends no gradient")
        if fault := self._shared.fault(request.state, self._shared.read(), are_points=private):
            return Reply(refusal=f"the server's model does not fit its own: {fault}")
        self._shared.write(request.state | self.local_buffers)
        self._model.train()
        random = np.random.default_rng([self.plan.seed, 1, request.round, self.index])
        try:
            with seeded(int(random.integers(2**63)), self._data[0].device):  # for dropout
                if request.task == "gradient":
                    return self._full_gradient()
                reply = self._train_privately(request) if private else self._train(request, random)
        except BudgetExhaustedError:
            return Reply(refusal=BUDGET_SPENT)
        except BadSampleError as error:
            return Reply(refusal=PRIVATE_FAILURE if private else str(error))
        self.local_buffers = self._shared.read(self._shared.local_names)
        return reply

    def _require_spending(self, releases: list[list[float]] | None, rounds: int) -> None:
        """On resuming: the ledger must know of all that the checkpoint's model has cost."""
        assert self.ledger is not None
        if releases is None:  # format version 1 recorded only who took part
            needed = sum(release.steps for release in self._releases(rounds, self._noise))
            is_whole = needed <= sum(release.steps for release in self.ledger._releases())
        else:
            is_whole = self.ledger._holds(Release(q, noise, int(k)) for q, noise, k in releases)
        if not is_whole:
            raise ValueError(
                f"cannot resume: the privacy ledger {self.ledger.path} is missing, or lacks what "
                "the checkpoint has spent. Put the run's own ledgers there; new ones would let "
                "the budget be spent twice"
            )

    def _gradient(self, batch: Sequence[Tensor]) -> tuple[Tensors, float]:
        point = self._shared.point
        with torch.enable_grad():
            loss = self._loss(self._model, *batch)
        gradients = torch.autograd.grad(
            loss, list(point.parameters.values()), materialize_grads=True
        )
        return point.riemannian(
            point.parameters, dict(zip(point.parameters, gradients, strict=True))
        ), loss.item()

    def _full_gradient(self) -> Reply:
        pieces = max(1, self._count // (self.plan.batch_size or self._count))
        total: Tensors = {}
        for batch in zip(*(part.tensor_split(pieces) for part in self._data), strict=True):
            for name, u in self._gradient(batch)[0].items():
                total[name] = total.get(name, 0) + u * (len(batch[0]) / self._count)
        return Reply(total)

    def _drift(self, request: Request, batch: Sequence[Tensor]) -> Tensors:
        """How the batch's gradient at the server's point differs from everyone's."""
        assert request.gradient is not None
        here = self._shared.read([*self._shared.manifolds, *self._shared.local_names])
        self._shared.write(request.state)
        with torch.random.fork_rng(devices=[]):  # both points see the same dropout
            own = self._gradient(batch)[0]
        self._shared.write(here)
        return {name: u - request.gradient[name] for name, u in own.items()}

    def _local_optimizer(self, lr: float) -> Any:
        """New in each round, since moments belong to the point where they were gathered."""
        kind, parameters = (
            self.plan._own("local_optimizer", self.index),
            self._shared.point.parameters,
        )
        if kind == "momentum":
            return RiemannianSGD(parameters.values(), lr, momentum=0.9)
        return RiemannianAdam(parameters.values(), lr) if kind == "adam" else None

    def _backward(self, batch: Sequence[Tensor]) -> float:
        self._model.zero_grad()
        loss = self._loss(self._model, *batch)
        loss.backward()
        return loss.item()

    def _train(self, request: Request, random: np.random.Generator) -> Reply:
        point, size = self._shared.point, min(self._count, self.plan.batch_size or self._count)
        batch, drift, losses = self._data, None, []
        lr = self._lr * self.plan._rate_factor(request.round)
        optimizer = self._local_optimizer(lr)
        # The steps after the iterate that is sent would be wasted.
        is_drawn = self.plan.local_output == "random"
        for step in range(int(random.integers(self._steps)) + 1 if is_drawn else self._steps):
            if self._proximal is not None and step and request.gradient is None:
                point.take_proximal_step(self._proximal, lr)  # the last one is the server's
            if size < self._count:
                indices = torch.from_numpy(random.choice(self._count, size, replace=False))
                batch, drift = [part[indices] for part in self._data], None
            if optimizer is not None:
                losses.append(optimizer.step(functools.partial(self._backward, batch)))
                continue
            if request.gradient is not None and drift is None:
                drift = self._drift(request, batch)
            gradient, loss = self._gradient(batch)
            if drift is not None:
                carried = point.carried_here(request.state, drift)
                gradient = {name: u - carried[name] for name, u in gradient.items()}
            point.descend(gradient, lr)
            if self._proximal is not None and drift is not None:
                point.take_proximal_step(self._proximal, lr)
            losses.append(loss)
        return Reply(self._shared.read(), float(np.mean(losses)))

    def _train_privately(self, request: Request) -> Reply:
        privacy = self.plan.privacy
        assert privacy is not None and self.ledger is not None
        self.ledger._charge(self._releases(1, self._noise))  # the whole round, or none of it
        options: dict[str, Any] = {
            "lr": self._lr * self.plan._rate_factor(request.round),
            "sample_rate": self._rate,
            "noise_multiplier": self._noise,
            "clip": privacy.clip,
            "size": self.plan.sizes[self.index],
        }
        if privacy.noise_seed is not None:
            options["noise_seed"] = [privacy.noise_seed, self.index, request.round]
        if is_svrg := self.plan._own("optimizer", self.index) == "dp-rsvrg":
            options |= {"epoch_length": self._steps, "difference_clip": privacy.difference_clip}
        build = DPRSVRG if is_svrg else DPRSGD
        optimizer = build(self._model, self._loss, self._data, **options)
        for step in range(self._steps):
            if self._proximal is not None and step:
                self._shared.point.take_proximal_step(self._proximal, options["lr"])
            optimizer.step()
        return Reply(self._shared.read())

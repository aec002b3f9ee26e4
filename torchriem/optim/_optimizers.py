"""geoopt's optimizers, with steps that equal torch's on plain parameters."""

import functools
import inspect
import math
from collections.abc import Callable, Iterable
from typing import Any, Literal

import geoopt
import torch
from torch import Tensor

from torchriem._runtime import never_compiled, without_autocast
from torchriem._torch_private import is_step_watched
from torchriem.linalg.internal import AdamRates, adam_update, at_least_float32
from torchriem.manifolds import SPD, Euclidean, Stiefel

Group = dict[str, Any]
_FLAT = (Euclidean, geoopt.Euclidean)
_HALF = (torch.float16, torch.bfloat16, torch.complex32)


def curved_manifold(parameter: Tensor) -> geoopt.Manifold | None:
    """The parameter's manifold, or None if it is a plain or a Euclidean one."""
    manifold = getattr(parameter, "manifold", None)
    return None if manifold is None or isinstance(manifold, _FLAT) else manifold


class _Stepping(torch.optim.Optimizer):
    """The loop over parameters. Weight decay spares curved ones: it would shrink SPD to zero."""

    def _update(
        self, point: Tensor, gradient: Tensor, state: Group, manifold: Any, group: Group
    ) -> None:
        raise NotImplementedError

    def _add_defaults(self, options: Group) -> None:
        self.defaults |= options
        for group in self.param_groups:
            group |= options | group

    def _update_half(
        self, point: Tensor, gradient: Tensor, state: Group, manifold: Any, group: Group
    ) -> None:
        """Geometry needs float32, so the step is taken there and then rounded."""
        for key, value in state.items():
            state[key] = at_least_float32(value) if isinstance(value, Tensor) else value
        wide = manifold.projx(at_least_float32(point.detach()))
        self._update(wide, at_least_float32(gradient), state, manifold, group)
        point.copy_(wide)

    @never_compiled
    @without_autocast
    def _update_all(self) -> None:
        for group in self.param_groups:
            decay = group["weight_decay"]
            for point in group["params"]:
                gradient, manifold = point.grad, curved_manifold(point)
                if gradient is None:
                    continue
                if gradient.is_sparse:
                    raise ValueError("sparse gradients need geoopt's sparse optimizers")
                if group.get("maximize"):
                    gradient = -gradient
                if decay and manifold is None and group.get("decoupled_weight_decay"):
                    point.mul_(1 - group["lr"] * decay)
                elif decay and manifold is None:
                    gradient = gradient.add(point, alpha=decay)
                state = self.state[point]
                state["step"] = int(state.get("step", 0)) + 1
                if manifold is not None and point.dtype in _HALF:
                    self._update_half(point, gradient, state, manifold, group)
                else:
                    self._update(point, gradient, state, manifold, group)
                if manifold is not None and state["step"] % (group["stabilize"] or math.inf) == 0:
                    point.copy_(manifold.projx(at_least_float32(point)))

    def zero_grad(self, set_to_none: bool = True) -> None:
        """As torch's, without its profiler mark, which is a few percent of a small model's step."""
        if not set_to_none:
            return super().zero_grad(False)
        for group in self.param_groups:
            for point in group["params"]:
                point.grad = None

    @staticmethod
    def profile_hook_step(func: Any) -> Any:
        """Torch's wrapper of `step` costs as much, so it runs only if it has something to do."""
        wrapped = torch.optim.Optimizer.profile_hook_step(func)

        @functools.wraps(func)
        def step(self: torch.optim.Optimizer, *args: Any, **kwargs: Any) -> Any:
            is_watched = args or kwargs or is_step_watched(self)  # a closure may add a hook
            return (wrapped if is_watched else func)(self, *args, **kwargs)

        return step

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad():
            self._update_all()
        return loss


def _move(manifold: Any, point: Tensor, step: Tensor, momentum: Tensor | None) -> None:
    if momentum is None:
        point.copy_(manifold.retr(point, step))
        return
    moved, carried = manifold.retr_transp(point, step, momentum)
    point.copy_(moved)
    momentum.copy_(carried)


class RiemannianSGD(_Stepping, geoopt.optim.RiemannianSGD):
    """SGD along each ManifoldParameter's manifold, with torch.optim.SGD's arguments.

    Momentum is a tangent vector, transported with each step. `stabilize=k` projects points
    back onto their manifolds every k steps. Weight decay applies to plain parameters only.

    A plain step is x <- retr(x, -lr grad f(x)) (Bonnabel, "Stochastic gradient descent on
    Riemannian manifolds", 2013).

    Example:
        >>> import torch
        >>> from geoopt import ManifoldParameter
        >>> from torchriem import manifolds, optim
        >>> x = ManifoldParameter(torch.eye(2), manifold=manifolds.SPD())
        >>> optimizer = optim.RiemannianSGD([x], lr=2.0)
        >>> x.trace().backward()
        >>> _ = optimizer.step()
        >>> x.diagonal().detach()  # exp(-2), where a Euclidean step would give -1
        tensor([0.1353, 0.1353])
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float,
        momentum: float = 0,
        dampening: float = 0,
        weight_decay: float = 0,
        nesterov: bool = False,
        stabilize: int | None = None,
        *,
        maximize: bool = False,
    ) -> None:
        geoopt.optim.RiemannianSGD.__init__(
            self, params, lr, momentum, dampening, weight_decay, nesterov, stabilize
        )
        self._add_defaults({"maximize": maximize})

    def _update(
        self, point: Tensor, gradient: Tensor, state: Group, manifold: Any, group: Group
    ) -> None:
        momentum, buffer = group["momentum"], None
        if manifold is not None:
            gradient = manifold.egrad2rgrad(point, gradient)
        if momentum:
            buffer = state.get("momentum_buffer")
            if buffer is None:
                buffer = state["momentum_buffer"] = gradient.clone()
            else:
                buffer.mul_(momentum).add_(gradient, alpha=1 - group["dampening"])
            gradient = gradient.add(buffer, alpha=momentum) if group["nesterov"] else buffer
        if manifold is None:
            point.add_(gradient, alpha=-float(group["lr"]))
        else:
            _move(manifold, point, gradient * -group["lr"], buffer)


def _common_kind(point: Tensor, manifold: Any) -> Literal["plain", "stiefel", "spd"] | None:
    """The kinds of parameter whose update `linalg` has in one call."""
    if point.is_complex():
        return None
    if manifold is None:
        return "plain"
    if type(manifold) is Stiefel and not manifold.canonical and manifold.retraction == "qr":
        return "stiefel"
    is_usual = type(manifold) is SPD and manifold._is_standard and manifold.retraction == "exp"
    return "spd" if is_usual else None


class RiemannianAdam(_Stepping, geoopt.optim.RiemannianAdam):
    """Adam along each ManifoldParameter's manifold, with torch.optim.Adam's arguments.

    A curved point has one second moment, its gradient's squared norm, so it moves by about `lr`
    in all, where each entry of a plain parameter moves by about `lr`.
    `stabilize` and weight decay are as in RiemannianSGD.

    Becigneul and Ganea, "Riemannian adaptive optimization methods", ICLR 2019.

    Example:
        >>> import torch
        >>> from geoopt import ManifoldParameter
        >>> from torchriem import manifolds, optim
        >>> x = ManifoldParameter(torch.eye(2), manifold=manifolds.SPD())
        >>> optimizer = optim.RiemannianAdam([x], lr=0.1)
        >>> (1000 * x.trace()).backward()
        >>> _ = optimizer.step()
        >>> round(manifolds.SPD().dist(torch.eye(2), x).item(), 3)  # lr, whatever the loss's scale
        0.1
    """

    def __init__(
        self,
        params: Iterable[Any],
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        amsgrad: bool = False,
        *,
        stabilize: int | None = None,
        maximize: bool = False,
        decoupled_weight_decay: bool = False,
    ) -> None:
        late = {"decoupled_weight_decay": decoupled_weight_decay}
        is_known = late.keys() <= inspect.signature(torch.optim.Adam).parameters.keys()  # from 2.7
        geoopt.optim.RiemannianAdam.__init__(
            self, params, lr, betas, eps, weight_decay, amsgrad,
            stabilize=stabilize, maximize=maximize, **(late if is_known else {}),
        )  # fmt: skip
        self._add_defaults(late)

    def _update(
        self, point: Tensor, gradient: Tensor, state: Group, manifold: Any, group: Group
    ) -> None:
        beta1, beta2 = group["betas"]
        if "exp_avg" not in state:
            state["exp_avg"], state["exp_avg_sq"] = torch.zeros_like(point), torch.zeros_like(point)
        if group["amsgrad"] and "max_exp_avg_sq" not in state:
            state["max_exp_avg_sq"] = torch.zeros_like(point)
        first, second = state["exp_avg"], state["exp_avg_sq"]
        largest = state["max_exp_avg_sq"] if group["amsgrad"] else None
        correction = math.sqrt(1 - beta2 ** state["step"])
        eps = group["eps"] * correction
        rate = -float(group["lr"]) * correction / (1 - beta1 ** state["step"])
        if not group["amsgrad"] and (kind := _common_kind(point, manifold)):
            return adam_update(
                kind, point, gradient, first, second, AdamRates(beta1, beta2, eps, rate)
            )
        if manifold is not None:
            gradient = manifold.egrad2rgrad(point, gradient)
        if point.is_complex():
            real = torch.view_as_real if manifold is None else torch.real
            second, largest = real(second), None if largest is None else real(largest)
            if manifold is None:
                point, gradient, first = real(point), real(gradient.resolve_conj()), real(first)

        first.lerp_(gradient, 1 - beta1)
        squares = (
            gradient * gradient if manifold is None else manifold.component_inner(point, gradient)
        )
        second.lerp_(squares, 1 - beta2)
        if largest is not None:
            second = torch.maximum(largest, second, out=largest)
        scale = second.sqrt().add_(eps)
        if manifold is None:
            point.addcdiv_(first, scale, value=rate)
        else:
            _move(manifold, point, (first / scale).mul_(rate), first)

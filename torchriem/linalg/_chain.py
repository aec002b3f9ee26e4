"""Consecutive layers as one node of the autograd graph.

On a small model, Python and autograd cost more than the arithmetic. A chain takes each layer
straight to the kernel, and keeps what a backward pass by hand needs. It declines whatever is
unusual, and the layer then takes its general path, which is the chain's twin.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchriem._runtime import (
    backward_is_differentiated,
    beneath_vmap,
    is_recording,
    is_transformed,
    never_compiled,
)
from torchriem.linalg import _kernel, _spd_mean, _spectral
from torchriem.linalg._checks import ASYMMETRY, singular_margin
from torchriem.linalg._congruence import (
    congruence,
    kernel_congruence,
    kernel_gradient_in_w,
    suits_congruence,
)
from torchriem.linalg._eigenpairs import empty_eigenpairs
from torchriem.linalg._floor import floor_limits, floored
from torchriem.linalg._matrices import eye_like
from torchriem.linalg._units import widest_plain_ratio

Gradients = tuple[Tensor | None, ...]  # in a step's input, and in each of its parameters
# The kernel's head has one thread, so it takes at most this many multiplications.
_LARGEST_HEAD = 1 << 19


class _Step(NamedTuple):
    backward: Callable[..., Gradients]  # of (gradient, whether the input needs one, *saved)
    twin: Callable[..., Tensor]  # of the input and the parameters; differentiable to any order
    parameters: int
    saved: int


class Chain:
    """Each method applies a layer to `value`, or declines and leaves the chain as it was."""

    def __init__(self, x: Tensor, views: dict[int, Tensor] | None = None) -> None:
        self.value, self._views = x, views
        self._inputs = [x]
        self._steps: list[_Step] = []
        self._saved: list[Tensor | None] = []

    @staticmethod
    def can_start(x: object) -> bool:
        if is_recording() or is_transformed() or type(x) is not Tensor:
            return False
        return x.ndim > 1 and x.shape[-1] == x.shape[-2] and _kernel.accepts(x)

    @staticmethod
    def of_examples(
        x: Tensor, parameters: list[Tensor], extend: Callable[[Chain], bool]
    ) -> Tensor | None:
        """The result of a chain beneath vmap, or None. Each example has one matrix, and its own
        view of each parameter, so that it gets its own gradient. Batch norm cannot join it.
        """

        def run(x: Tensor, *views: Tensor) -> Tensor | None:
            if not Chain.can_start(x) or x.ndim < 3 or x.shape[1:-2].numel() != 1:
                return None
            if any(view.stride(0) for view in views):
                return None
            chain = Chain(x, dict(zip(map(id, parameters), views, strict=True)))
            return chain.result() if extend(chain) else None

        return beneath_vmap(run, x, *parameters)

    @property
    def is_of_examples(self) -> bool:
        return self._views is not None

    def _shared(self, parameter: Tensor) -> tuple[Tensor, Tensor]:
        """Its value, and what takes its gradient."""
        if self._views is None:
            return parameter, parameter
        view = self._views[id(parameter)]
        return view.detach()[0], view

    def result(self) -> Tensor:
        if self._steps and torch.is_grad_enabled():
            return _Node.apply(self, *self._inputs)
        return self.value

    def _add(
        self,
        value: Tensor,
        backward: Callable[..., Gradients],
        twin: Callable[..., Tensor],
        parameters: tuple[Tensor, ...],
        *saved: Tensor | None,
    ) -> bool:
        self.value = value
        if torch.is_grad_enabled():
            self._inputs += parameters
            twin = torch.vmap(twin) if self.is_of_examples else twin
            self._steps.append(_Step(backward, twin, len(parameters), len(saved)))
            self._saved += saved
        return True

    def congruence(self, w: Tensor) -> bool:
        x, (w, taker) = self.value, self._shared(w)
        if w.ndim != 2 or not suits_congruence(x, w):
            return False
        keeps_product = taker.requires_grad and torch.is_grad_enabled()
        product = x.new_empty((*x.shape[:-1], w.shape[1])) if keeps_product else None
        out = kernel_congruence(x, w, product)
        backward = functools.partial(_congruence_backward, self.is_of_examples)
        return self._add(out, backward, congruence, (taker,), w, product)

    def floor(self, eps: float | None, relative: bool, takes_log: bool) -> bool:
        """ReEig or, with `takes_log`, LogEig, which may have no floor."""
        x = self.value
        if not _kernel.fills_lanes(x):
            return False
        absolute, of_trace = (-torch.inf,) * 2 if eps is None else floor_limits(x, eps, relative)
        if not takes_log and _is_above(x, absolute, of_trace):
            return True
        floor = {"absolute": absolute, "of_trace": of_trace, "takes_log": takes_log}
        (values, rows), out = empty_eigenpairs(x), x.new_empty(x.shape)
        if _kernel.call_eagerly(
            "floored", x, x=x, values=values, rows=rows, out=out, margin=singular_margin(x),
            **floor, **_doubts(x.dtype),
        ):  # fmt: skip
            return False

        def backward(gradient: Tensor, _: bool, values: Tensor, rows: Tensor) -> Gradients:
            out = rows.new_empty(rows.shape)
            _kernel.call_eagerly(
                "floored_gradient", rows, gradient=gradient, values=values, rows=rows, out=out,
                **floor,
            )  # fmt: skip
            return (out,)

        twin = functools.partial(floored, eps=eps, relative=relative, takes_log=takes_log)
        return self._add(out, backward, twin, (), values, rows)

    def head(self, weight: Tensor, bias: Tensor, twin: Callable[..., Tensor]) -> bool:
        """Vectorize and a linear layer, which end the chain."""
        x, n = self.value, self.value.shape[-1]
        (weight, bias), takers = zip(self._shared(weight), self._shared(bias), strict=True)
        if weight.shape[1] != n * (n + 1) // 2 or x.numel() * len(weight) > _LARGEST_HEAD:
            return False
        if not (weight.numel() and _kernel.accepts(x, weight, bias)):
            return False
        out = x.new_empty((*x.shape[:-2], len(weight)))
        _kernel.call_eagerly("head", x, x=x, weight=weight, bias=bias, out=out)
        backward = functools.partial(_head_backward, self.is_of_examples)
        return self._add(out, backward, twin, takers, x, weight)

    def centre(
        self, bias: Tensor | None, plan: _spd_mean.Plan, detach: bool, twin: Callable[..., Tensor]
    ) -> Tensor | None:
        """Batch norm, X -> B^1/2 M^-1/2 X M^-1/2 B^1/2. Returns the mean M, or None to decline."""
        x, n = self.value, self.value.shape[-1]
        if not (_kernel.fills_lanes(x) and (bias is None or _kernel.accepts(x, bias))):
            return None
        kept, whitened = x.new_empty((8, n + 1, n)), x.new_empty((*x.shape[:-2], n + 2, n))
        product = x.new_empty(x.shape) if torch.is_grad_enabled() else None
        mean, out = x.new_empty((n, n)), x.new_empty(x.shape)
        if _kernel.call_eagerly(
            "batch_norm", x, x=x, bias=eye_like(x) if bias is None else bias, kept=kept,
            whitened=whitened, product=product, mean=mean, out=out, margin=singular_margin(x),
            asymmetry=ASYMMETRY, **plan.for_kernel(), **_doubts(x.dtype),
        ):  # fmt: skip
            return None
        backward = functools.partial(_centre_backward, plan.tolerance)
        saved = kept, product, None if detach else whitened
        self._add(out, backward, twin, () if bias is None else (bias,), *saved)
        return mean


def _head_backward(
    of_each: bool, gradient: Tensor, _: bool, x: Tensor, weight: Tensor
) -> Gradients:
    shape = (len(x),) * of_each + weight.shape
    in_x, in_weight, in_bias = map(x.new_empty, (x.shape, shape, shape[:-1]))
    _kernel.call_eagerly(
        "head_gradient", x, gradient=gradient, x=x, weight=weight, of_each=of_each,
        in_x=in_x, in_weight=in_weight, in_bias=in_bias,
    )  # fmt: skip
    return in_x, in_weight, in_bias


def _centre_backward(
    tolerance: float,
    gradient: Tensor,
    needs_input: bool,
    kept: Tensor,
    product: Tensor,
    whitened: Tensor | None,
) -> Gradients:
    in_x = kept.new_empty(gradient.shape) if needs_input else None
    in_bias = kept.new_empty(gradient.shape[-2:])
    _kernel.call_eagerly(
        "batch_norm_gradient", gradient, gradient=gradient, kept=kept, product=product,
        whitened=whitened, tolerance=tolerance, in_x=in_x, in_bias=in_bias,
    )  # fmt: skip
    return in_x, in_bias


@functools.cache
def _doubts(dtype: torch.dtype) -> dict[str, float]:
    """Where the general path turns to a more careful decomposition."""
    return {"widest_ratio": widest_plain_ratio(dtype), "doubtful": _spectral.doubtful_ratio(dtype)}


def _is_above(x: Tensor, floor: float, of_trace: float) -> bool:
    return not _kernel.call_eagerly(
        "screen", x, x=x,
        floor=floor, of_trace=of_trace, of_diagonal=singular_margin(x), asymmetry=0,
    )  # fmt: skip


def _congruence_backward(
    of_each: bool, gradient: Tensor, needs_input: bool, w: Tensor, product: Tensor | None
) -> Gradients:
    in_w = None if product is None else kernel_gradient_in_w(product, gradient, of_each)
    return kernel_congruence(gradient, w.mT) if needs_input else None, in_w


class _Node(torch.autograd.Function):
    """Gives a chain's value, which is already known, its place in the graph."""

    @staticmethod
    def forward(ctx: Any, chain: Chain, *inputs: Tensor) -> Tensor:
        ctx.steps = chain._steps
        ctx.save_for_backward(*inputs, *chain._saved)
        return chain.value

    @staticmethod
    @never_compiled
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (gradient,), saved, needs = gradients, list(ctx.saved_tensors), list(ctx.needs_input_grad)
        if backward_is_differentiated() or not _kernel.accepts(gradient):
            return None, *_through_twins(ctx.steps, saved[: len(needs) - 1], needs[1:], gradient)
        found: list[Tensor | None] = [None] * len(needs)
        end, first = len(needs), needs.index(True)
        for step in reversed(ctx.steps):
            if end <= first:
                break
            start, own = end - step.parameters, len(saved) - step.saved
            gradient, *in_parameters = step.backward(gradient, first < start, *saved[own:])
            found[start:end], end = in_parameters[: step.parameters], start
            del saved[own:]
        found[1] = gradient if needs[1] else None
        return tuple(found)


def _through_twins(
    steps: list[_Step], inputs: list[Tensor], needs: list[bool], gradient: Tensor
) -> list[Tensor | None]:
    is_differentiated = torch.is_grad_enabled()
    with torch.enable_grad():
        # Through views, a weight that also made the input is not counted twice.
        views = [tensor.view_as(tensor) for tensor in inputs]
        value, *parameters = views
        for step in steps:
            value = step.twin(value, *(parameters.pop(0) for _ in range(step.parameters)))
    wanted = [view for view, is_needed in zip(views, needs, strict=True) if is_needed]
    found = iter(torch.autograd.grad(value, wanted, gradient, create_graph=is_differentiated))
    return [next(found) if is_needed else None for is_needed in needs]

"""What mode torch is running in, and how to read values in each."""

import contextlib
import functools
import inspect
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchriem import _torch_private as private
from torchriem._torch_private import is_in_forward_mode, is_in_transform


def is_recording() -> bool:
    """Whether a graph is being captured, so that no branch may depend on values."""
    return torch.compiler.is_compiling() or private.is_tracing() or private.is_making_graph()


class _Thread(threading.local):
    reports: list[Tensor] | None = None
    outline: Callable[..., Sequence[Tensor]] | None = None


_THREAD = _Thread()


@contextlib.contextmanager
def matrix_products(
    outline: Callable[..., Sequence[Tensor]] | None = None,
) -> Iterator[list[Tensor]]:
    """In this thread, the matrix functions become fixed sequences of products.

    Each call adds a mask to the list, which says for which of its matrices the result is exact.
    An ONNX exporter passes `outline`, which is then called in the place of each `outlined` call.
    """
    before, reports = (_THREAD.reports, _THREAD.outline), list[Tensor]()
    _THREAD.reports, _THREAD.outline = reports, outline
    try:
        yield reports
    finally:
        _THREAD.reports, _THREAD.outline = before


def report_exact(mask: Tensor) -> None:
    if _THREAD.reports is not None:
        _THREAD.reports.append(mask)


def outlined(function: Callable[..., Sequence[Tensor]], *x: Tensor, **options: Any) -> Any:
    """Call a function that gives matrices like the first x (N, m, n), and a mask (N,)."""
    outline = _THREAD.outline
    return function(*x, **options) if outline is None else outline(function, *x, **options)


def is_exporting_onnx() -> bool:
    """Whether the graph that is being captured may hold only what ONNX can do."""
    if _THREAD.outline is not None:
        return True
    return torch.compiler.is_exporting() and torch.onnx.is_in_onnx_export()


def uses_products() -> bool:
    return _THREAD.reports is not None or is_exporting_onnx()


def refuse_onnx(what: str) -> None:
    if is_exporting_onnx():
        raise NotImplementedError(
            f"{what} needs eigenvectors, which ONNX cannot compute; logm, expm, sqrtm, invsqrtm, "
            "powm and the layers that are made of them can be exported"
        )


def refuse_recording(what: str) -> None:
    if is_recording():
        raise NotImplementedError(
            f"{what} iterates on the data's values, so it cannot be exported or traced; "
            "batch norm can be, in eval mode"
        )


def is_transformed() -> bool:
    """Whether a torch.func transform or forward-mode differentiation is active."""
    return is_in_transform() or is_in_forward_mode()


def is_abstract(x: Tensor) -> bool:
    return x.is_meta or (type(x) is not Tensor and private.is_fake(x))


def has_values(x: Tensor) -> bool:
    return not (is_recording() or is_abstract(x))


def is_differentiated(x: Tensor) -> bool:
    return (x.requires_grad and torch.is_grad_enabled()) or is_transformed()


def backward_is_differentiated() -> bool:
    """Inside a backward pass: whether its own derivative may be asked for."""
    return torch.is_grad_enabled() or is_transformed()


def refuse_nested_forward_mode() -> None:
    """Torch would return zero for a second forward derivative of a custom Function."""
    functorch = private.functorch
    if functorch is None:
        is_nested = is_in_transform()  # there is no telling
    else:
        stack = functorch.get_interpreter_stack() or []
        is_nested = sum(level.key() == functorch.TransformType.Jvp for level in stack) > 1
    if is_nested:
        raise NotImplementedError(
            "forward mode cannot be nested through torchriem's matrix functions; "
            "use torch.func.hessian, or jacfwd over jacrev"
        )


def _unwrapped(x: Tensor) -> Tensor:
    """What a Function is given is plain, which is the public way behind the wrappers."""
    seen = []
    on_values(lambda plain: seen.append(plain) or (plain.clone(),), x)  # type: ignore[func-returns-value]
    return seen[0]


@contextlib.contextmanager
def peek(x: Tensor) -> Iterator[Tensor]:
    """The values behind any torch.func wrappers, with vmap's axes in front, for reading only."""
    functorch = private.functorch
    if not is_in_transform():
        yield x.detach()
        return
    axes: list[int] = list(range(x.ndim))
    if functorch is None:
        x = _unwrapped(x)
        axes = list(range(x.ndim))
    while functorch is not None and functorch.is_functorch_wrapped_tensor(x):
        if functorch.is_batchedtensor(x):
            hidden = functorch.maybe_get_bdim(x)
            axes = [hidden, *(axis + (axis >= hidden) for axis in axes)]
        x = functorch.get_unwrapped(x)
    with private.without_transforms():
        yield x.detach().permute(axes)


@contextlib.contextmanager
def plain_values(*tensors: Tensor) -> Iterator[list[Tensor]]:
    """`peek` at several tensors, outside all transforms, so that buffers can be updated too."""
    if not is_in_transform():
        yield [x.detach() for x in tensors]
        return
    values = []
    for x in tensors:
        with peek(x) as own:
            values.append(own)
    with (private.outside_transforms or contextlib.nullcontext)():
        yield values


def beneath_vmap(function: Callable[..., Tensor | None], *inputs: Tensor) -> Tensor | None:
    """`function` of all of vmap's samples at once, or None unless vmap is the only transform.

    This is what a Function's vmap rule comes to, at a fraction of the cost of reaching it.
    """
    if torch.compiler.is_compiling():
        return None
    functorch = private.outside_transforms and private.functorch
    if functorch is None or len(functorch.get_interpreter_stack() or ()) != 1:
        return None
    if not all(map(functorch.is_batchedtensor, inputs)):
        return None
    with private.outside_transforms():
        stacks = [
            functorch.get_unwrapped(x).movedim(functorch.maybe_get_bdim(x), 0) for x in inputs
        ]
        result = function(*stacks)
    level = functorch.maybe_get_level(inputs[0])
    return None if result is None else functorch._add_batch_dim(result, 0, level)


def _accelerator() -> str:
    return getattr(torch.accelerator.current_accelerator(), "type", "cpu")


def without_autocast[**Arguments, Result](
    function: Callable[Arguments, Result],
) -> Callable[Arguments, Result]:
    """Keep autocast from lowering the products inside `function`."""

    @functools.wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if not private.may_autocast():
            return function(*args, **kwargs)
        with torch.autocast("cpu", enabled=False), torch.autocast(_accelerator(), enabled=False):
            return function(*args, **kwargs)

    return guarded


def is_inference(x: object) -> bool:
    return isinstance(x, Tensor) and x.is_inference()


def _savable(value: Any) -> Any:
    if type(value) in (tuple, list):
        return type(value)(map(_savable, value))
    if type(value) is dict:
        return {key: _savable(item) for key, item in value.items()}
    return value.clone() if is_inference(value) else value


class _CopyingInferenceTensors(torch.overrides.TorchFunctionMode):
    """Autograd refuses to save a tensor that was made in inference mode, but takes its copy."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if torch.is_grad_enabled() and not function.__name__.endswith(("set__", "setitem__")):
            in_place = function.__name__.endswith("_") and not function.__name__.endswith("__")
            args, kwargs = (*args[:in_place], *_savable(args[in_place:])), _savable(kwargs)
        return function(*args, **(kwargs or {}))


def in_any_grad_mode[**Arguments, Result](
    function: Callable[Arguments, Result],
) -> Callable[Arguments, Result]:
    """For a solver or a training run, which needs autograd whatever mode its caller is in."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with contextlib.ExitStack() as modes:
            if torch.is_inference_mode_enabled():
                modes.enter_context(torch.inference_mode(False))
                modes.enter_context(_CopyingInferenceTensors())
            modes.enter_context(torch.enable_grad())
            return function(*args, **kwargs)

    return call


def outside_inference(tensors: Sequence[Tensor]) -> list[Tensor]:
    """Tensors that autograd can save, wherever they were made."""
    with torch.no_grad():  # or the mode above would answer for a copy
        made_there = [x.is_inference() for x in tensors]
    with torch.inference_mode(False):
        return [x.clone() if copy else x for x, copy in zip(tensors, made_there, strict=True)]


@contextlib.contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Random numbers from this seed, with the caller's own left as they were."""
    others = [] if device is None or device.type in ("cpu", "meta") else [device]
    with torch.random.fork_rng(others, device_type=others[0].type if others else "cpu"):
        (torch.manual_seed if others else torch.default_generator.manual_seed)(seed)
        yield


def never_compiled[**Arguments, Result](
    function: Callable[Arguments, Result],
) -> Callable[Arguments, Result]:
    """torch.compiler.disable, at no cost while nothing is being compiled."""
    disabled = private.disable_compiler(function)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        watched = torch.compiler.is_compiling() or private.may_be_compiled()
        return (disabled if watched else function)(*args, **kwargs)

    return call


def honouring_conjugates[Result](function: Callable[..., Result]) -> Callable[..., Result]:
    """For the body of an operator, whose first argument is its matrices."""

    @functools.wraps(function)
    def call(x: Tensor, *args: Any, **kwargs: Any) -> Result:
        with private.lazy_signs(x):
            return function(x, *args, **kwargs)

    return call


def cache_signature[FunctionClass: type[torch.autograd.Function]](
    function: FunctionClass,
) -> FunctionClass:
    """Function.apply inspects `forward` on every call, which costs as much as a small kernel."""
    function.forward.__signature__ = inspect.signature(function.forward)  # type: ignore[attr-defined]
    return function


class _Refusal(torch.autograd.Function):
    """Zeros like x, whose derivatives are zero up to some order, and raise beyond it."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, message: str, orders: int) -> Tensor:
        return torch.zeros_like(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, str, int], output: Tensor) -> None:
        x, ctx.message, ctx.orders = inputs
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        if not ctx.orders:
            raise NotImplementedError(ctx.message)
        return _Refusal.apply(ctx.saved_tensors[0], ctx.message, ctx.orders - 1)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _Refusal.jvp(ctx), None, None


def refuse_derivative(
    result: Tensor, inputs: Sequence[Tensor], message: str, after: int = 0
) -> Tensor:
    """`result`, whose derivatives in `inputs` past the order `after` raise, not mislead."""
    for x in inputs:
        result = result + _Refusal.apply(x, message, after).sum().real.to(result.real.dtype)
    return result


def batch_first(size: int, axes: Sequence[int | None], *tensors: Tensor) -> list[Tensor]:
    """For a vmap rule: vmap's axis becomes one more batch axis, in front."""
    return [
        tensor.expand(size, *tensor.shape) if axis is None else tensor.movedim(axis, 0)
        for tensor, axis in zip(tensors, axes, strict=False)
    ]


class _OnValues(torch.autograd.Function):
    @staticmethod
    def forward(
        function: Callable[..., tuple[Tensor, ...]], *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        return function(*tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, function: Any, *tensors: Tensor) -> Any:
        results = _OnValues.apply(function, *batch_first(info.batch_size, in_dims[1:], *tensors))
        return results, (0,) * len(results)


def on_values(function: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> tuple[Tensor, ...]:
    """Constants from code that branches on values, under any transform.

    `function` gets plain tensors, with vmap's axes in front of each, and keeps those axes.
    """
    tensors = tuple(tensor.detach() for tensor in tensors)
    return _OnValues.apply(function, *tensors) if is_transformed() else function(*tensors)


def anywhere(mask: Tensor) -> bool:
    """Whether the mask may hold anywhere, also across vmap's hidden axes."""
    if not has_values(mask):
        return True
    with peek(mask) as values:
        return bool(values.any())

"""Every private name of torch's that the package uses, and what stands in if a release drops it.

A stand-in is slower, or refuses the one feature that needs the name. None gives a wrong result.
"""

import contextlib
import importlib
import inspect
import sys
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

FOUND: list[str] = []
MISSING: list[str] = []


def _find(*paths: str) -> Any:
    """What "module:attribute" names, or None. Several come as a list, or as None if one lacks."""
    found = []
    for path in paths:
        module, attributes = path.split(":")
        try:
            value = importlib.import_module(module)
            for attribute in attributes.split("."):
                value = getattr(value, attribute)
        except ImportError, AttributeError:
            MISSING.append(path)
            return None
        FOUND.append(path)
        found.append(value)
    return found if len(paths) > 1 else found[0]


def _plain_cpu_test() -> Callable[..., bool]:
    keys = ("CPU", "ADInplaceOrView", "AutogradCPU", "AutocastCPU")
    names = ("_dispatch_keys", "_len_torch_dispatch_stack", "DispatchKeySet")
    names += ("DispatchKeySet.raw_repr", *(f"DispatchKey.{key}" for key in keys))  # type: ignore[assignment]
    found = _find(*(f"torch._C:{name}" for name in names))
    if found is None:
        return lambda *tensors: False
    keys_of, count_modes, key_set, bits_of, *allowed = found
    others = -1
    for key in allowed:
        others &= ~bits_of(key_set(key))

    def are_plain(*tensors: Tensor) -> bool:
        bits = 0
        for x in tensors:
            bits |= bits_of(keys_of(x))
        return not (bits & others or count_modes())

    return are_plain


# Whether the tensors' memory holds their values: no subclass, wrapper, lazy sign or dispatch mode.
are_plain_cpu = _plain_cpu_test()


def _proxy_test() -> Callable[[], bool]:
    found = _find("torch._C:_get_dispatch_mode", "torch._C:_TorchDispatchModeKey.PROXY")
    if found is None:
        from torch.fx.experimental.proxy_tensor import get_proxy_mode

        return lambda: get_proxy_mode() is not None
    mode_of, proxy = found
    return lambda: mode_of(proxy) is not None


is_making_graph = _proxy_test()
is_tracing = _find("torch._C:_is_tracing") or getattr(torch.jit, "is_tracing", lambda: False)
_FakeTensor = _find("torch._subclasses.fake_tensor:FakeTensor")


def is_fake(x: Tensor) -> bool:
    return isinstance(x, _FakeTensor) if _FakeTensor else type(x).__name__ == "FakeTensor"


class _OutsideTransforms(torch.autograd.Function):
    """torch.func refuses a Function without `setup_context`."""

    @staticmethod
    def forward(ctx: Any) -> None:
        return None


def _raises(attempt: Callable[[], object]) -> bool:
    try:
        attempt()
    except RuntimeError:
        return True
    return False


is_in_transform: Callable[[], bool] = _find("torch._C:_are_functorch_transforms_active") or (
    lambda: _raises(_OutsideTransforms.apply)
)
is_in_forward_mode: Callable[[], bool] = (
    (lambda: forward_ad._current_level >= 0)
    if _find("torch.autograd.forward_ad:_current_level") is not None
    else (lambda: not _raises(lambda: forward_ad.make_dual(torch.ones(()), torch.ones(()))))
)
may_autocast: Callable[[], bool] = _find("torch._C:_is_any_autocast_enabled") or (lambda: True)
_graph_task = _find("torch._C:_current_graph_task_id")


def is_in_backward() -> bool:
    """In a forward pass: whether activation checkpointing is repeating it."""
    if _graph_task:
        return _graph_task() != -1
    return any(frame.function in ("backward", "recompute_fn") for frame in inspect.stack(0))


_NODES = _find("torch._C:_current_autograd_node", "torch._C._autograd:_get_sequence_nr")


def autograd_clock() -> int:
    """The number that the next node of a graph will have."""
    return _NODES[1]() if _NODES else 0


def running_node() -> tuple[int, int, bool] | None:
    """The backward pass, the number of its current node, and whether that is a reentrant
    checkpoint, which is numbered before the calls that it repeats. None if there is no telling."""
    node = _NODES[0]() if _NODES and _graph_task else None
    return node and (_graph_task(), node._sequence_nr(), "Checkpoint" in node.name())


def may_be_checkpointed() -> bool:
    """One kind of checkpoint turns gradients off, and the other hooks the saved tensors."""

    def forbid_hooks() -> None:
        with torch.autograd.graph.disable_saved_tensors_hooks("hooks are set"):
            pass

    return not torch.is_grad_enabled() or _raises(forbid_hooks)


def _watched_test() -> Callable[[], bool]:
    callback = _find("torch._C._dynamo.eval_frame:get_eval_frame_callback")
    if callback is None:
        return lambda: "torch._dynamo" in sys.modules
    return lambda: callback() is not None


# Whether torch's compiler may take up the next Python frame.
may_be_compiled = _watched_test()
# This one spares the import of the compiler, which takes seconds.
disable_compiler = _find("torch:_disable_dynamo") or torch.compiler.disable

_FUNCTORCH_NAMES = (
    *("get_interpreter_stack", "TransformType.Jvp", "is_functorch_wrapped_tensor"),
    *("is_batchedtensor", "maybe_get_bdim", "maybe_get_level", "get_unwrapped", "_add_batch_dim"),
)
# The module that sees behind torch.func's wrappers, or None.
functorch: Any = _find(*(f"torch._C._functorch:{name}" for name in _FUNCTORCH_NAMES)) and (
    importlib.import_module("torch._C._functorch")
)
without_transforms = _find("torch._C:_DisableFuncTorch") or contextlib.nullcontext
# What `jacobian(vectorize=True)` and `is_grads_batched` pass to a backward.
is_in_older_vmap = _find("torch._C._functorch:is_legacy_batchedtensor") or (lambda x: False)
outside_transforms = _find("torch._functorch.pyfunctorch:temporarily_clear_interpreter_stack")

_LAZY_SIGNS = _find(
    *("torch._C:_SetExcludeDispatchKeyGuard", "torch._C:DispatchKey.Conjugate"),
    "torch._C:DispatchKey.Negative",
)


@contextlib.contextmanager
def lazy_signs(x: Tensor) -> Iterator[None]:
    """Inside an operator called from a dispatch mode, torch would ignore a lazy `.conj()`."""
    if _LAZY_SIGNS:
        excluding, conjugate, negative = _LAZY_SIGNS
        with excluding(conjugate, False), excluding(negative, False):
            yield
    elif x.is_complex() or x.is_neg():
        raise NotImplementedError(f"graphs of complex matrices fail on torch {torch.__version__}")
    else:
        yield


_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_GLOBAL_HOOKS = _find(*(f"torch.nn.modules.module:_global{name}" for name in _HOOKS))


def has_global_hooks() -> bool:
    return _GLOBAL_HOOKS is None or any(_GLOBAL_HOOKS)


def is_hooked(module: nn.Module) -> bool:
    """Whether calling the module may do more than its class's `forward`."""
    own = vars(module)
    try:
        return "forward" in own or "_compiled_call_impl" in own or any(map(own.__getitem__, _HOOKS))
    except KeyError:
        return True


_STEP_WATCHERS = _find(
    "torch.autograd:_profiler_enabled",
    "torch.optim.optimizer:_global_optimizer_pre_hooks",
    "torch.optim.optimizer:_global_optimizer_post_hooks",
)
_STEP_HOOKS = ("_optimizer_step_pre_hooks", "_optimizer_step_post_hooks")


def is_step_watched(optimizer: torch.optim.Optimizer) -> bool:
    """Whether a hook, the profiler or the compiler may take an interest in its next step."""
    if _STEP_WATCHERS is None or torch.compiler.is_compiling():
        return True
    is_profiled, *hooks = _STEP_WATCHERS
    return is_profiled() or any(hooks) or any(getattr(optimizer, own, True) for own in _STEP_HOOKS)

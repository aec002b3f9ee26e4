"""Running one training over several processes, as torchrun starts them."""

import contextlib
import datetime
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
import torch.distributed as dist

Result = TypeVar("Result")


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def is_first_rank() -> bool:
    return not is_distributed() or dist.get_rank() == 0


@contextlib.contextmanager
def joined(init_method: str | None, timeout: float, device: str) -> Iterator[None]:
    """Join the group that RANK and WORLD_SIZE describe, if they describe one."""
    size = int(os.environ.get("WORLD_SIZE", 1))
    if size == 1:
        if init_method is not None and "WORLD_SIZE" not in os.environ:
            raise ValueError("--init-method needs RANK and WORLD_SIZE in the environment")
        yield
        return
    on_cuda = device.startswith("cuda") and torch.cuda.is_available()
    if on_cuda:
        torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", 0)))
    dist.init_process_group(
        "nccl" if on_cuda else "gloo",
        init_method or "env://",
        datetime.timedelta(seconds=timeout),
        size,
        int(os.environ.get("RANK", 0)),
    )
    try:
        yield
    except RuntimeError as error:
        if "gloo" not in str(error) and not isinstance(error, dist.DistError):
            raise
        raise ConnectionError(
            f"another rank died, or did not answer within {timeout:g} s; continue with --resume"
        ) from error
    finally:
        dist.destroy_process_group()
        # Gloo's threads need the interpreter to free their last tensors, and abort if it is gone.
        time.sleep(0.25)


def from_first_rank(task: Callable[[], Result]) -> Result:
    """Run the task on rank 0 alone; all ranks get its result, or its error."""
    if not is_distributed():
        return task()
    outcome: list[Any] = [None]
    if is_first_rank():
        try:
            outcome[0] = task()
        except (ValueError, OSError) as error:
            outcome[0] = error
    dist.broadcast_object_list(outcome)
    if isinstance(outcome[0], Exception):
        raise outcome[0]
    return outcome[0]

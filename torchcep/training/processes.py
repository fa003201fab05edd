"""The processes that torchrun starts, or the only one."""

import os
from collections.abc import Callable
from typing import Any, TypeVar

import torch
import torch.distributed as dist

T = TypeVar("T")


def world_size() -> int:
    return int(os.environ.get("WORLD_SIZE", "1"))


def rank() -> int:
    return int(os.environ.get("RANK", "0"))


def say(message: str) -> None:
    if rank() == 0:
        print(message, flush=True)


def join_group() -> None:
    """Earlier than Lightning would, so that all processes agree on the run's folder first."""
    if world_size() > 1 and not dist.is_initialized():
        if torch.cuda.is_available():
            torch.cuda.set_device(int(os.environ.get("LOCAL_RANK", "0")) % torch.cuda.device_count())
        dist.init_process_group("cpu:gloo,cuda:nccl" if torch.cuda.is_available() else "gloo")


def gathered(value: T) -> list[T]:
    if world_size() == 1:
        return [value]
    values: list[Any] = [None] * world_size()
    dist.all_gather_object(values, value)
    return values


def decided_by_first(decide: Callable[[], T]) -> T:
    """Runs `decide` in the first process, and gives all of them its result or its error."""
    outcome: Any = None
    if rank() == 0:
        try:
            outcome = decide()
        except (ValueError, TypeError, OSError) as error:
            outcome = error
    outcome = gathered(outcome)[0]
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def leave_group() -> None:
    if dist.is_available() and dist.is_initialized():
        dist.barrier()
        dist.destroy_process_group()

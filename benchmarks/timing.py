"""Times contenders in turn, so that a busy machine slows all of them alike."""

import platform
import statistics
import time

import torch

_LEAST_SECONDS = 0.03


def wait_for_turn():
    """against.py replaces this, so that two processes time their calls alternately."""


def hardware(device):
    if device == "cuda":
        name = torch.cuda.get_device_name()
    else:
        from torchcep.ops.kernels.cpu import native

        name = f"{platform.machine()}, {native.instruction_set()}"
    return f"{name}, torch {torch.__version__}"


def _seconds(call, repeats, device):
    if device == "cuda":
        start, end = torch.cuda.Event(enable_timing=True), torch.cuda.Event(enable_timing=True)
        start.record()
        for _ in range(repeats):
            call()
        end.record()
        end.synchronize()
        return start.elapsed_time(end) / 1000 / repeats
    started = time.perf_counter()
    for _ in range(repeats):
        call()
    return (time.perf_counter() - started) / repeats


def medians(contenders, rounds, device="cpu"):
    """Each contender's median seconds a call. Short calls are repeated within a turn."""
    repeats = {}
    for name, call in contenders.items():
        call()
        repeats[name] = max(round(_LEAST_SECONDS / _seconds(call, 1, device)), 1)
    times = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, call in contenders.items():
            wait_for_turn()
            # The last contender's threads spin for a while, and would take a core from this one.
            time.sleep(0.02)
            times[name].append(_seconds(call, repeats[name], device))
    return {name: statistics.median(values) for name, values in times.items()}

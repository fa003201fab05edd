"""Runs tests in the process that has the stand-in driver."""

import functools
import importlib
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import pytest
import torch

from tests.gpu.stand_in import StandIn

_stand_in = None


def start(folder, triton_cache, architecture):
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, context, _install, (folder, triton_cache, architecture))


def _install(folder, triton_cache, architecture):
    global _stand_in
    torch.set_num_threads(1)
    os.environ["TRITON_CACHE_DIR"] = str(triton_cache)
    _stand_in = StandIn(folder, architecture)


def on_stand_in(test):
    """The test's `gpu` is then the `StandIn`, and its `monkeypatch` acts in that process."""

    @functools.wraps(test)
    def send(gpu, **arguments):
        gpu.submit(
            _run, test.__module__, test.__name__, {**arguments, "monkeypatch": "monkeypatch" in arguments}
        ).result()

    return send


def _run(module, name, arguments):
    test = getattr(importlib.import_module(module), name).__wrapped__
    n_modules = len(_stand_in.modules)
    _stand_in.reset()
    torch.manual_seed(0)
    with pytest.MonkeyPatch.context() as patch:
        if arguments.pop("monkeypatch"):
            arguments["monkeypatch"] = patch
        try:
            test(gpu=_stand_in, **arguments)
            # Whatever a test compiled is held to this too.
            for compiled in _stand_in.modules[n_modules:]:
                resources = compiled.resources()
                assert not compiled.flaws() and not any(spilled for _, spilled in resources.values()), resources
        except pytest.fail.Exception as failure:
            raise AssertionError(str(failure)) from None
        finally:
            if _stand_in.faults:
                raise _stand_in.faults[0]

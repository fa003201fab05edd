import contextlib
import functools
import importlib.util
import os
import sys

import pytest

from tests.gpu import process


@pytest.fixture(scope="session")
def compilers():
    is_missing = sys.platform != "linux" or not all(map(importlib.util.find_spec, ("triton", "cuda")))
    if is_missing and not os.environ.get("CI"):
        pytest.skip("needs Triton and cuda-bindings, which come with torch's CUDA build for Linux")


@pytest.fixture(scope="session")
def stand_ins(compilers, tmp_path_factory, request):
    """Starts a process for an architecture, once."""
    # Workers, and later runs, share what is compiled. `pytest --cache-clear` empties it.
    cache = os.environ.get("TRITON_CACHE_DIR") or request.config.cache.mkdir("kernels")
    with contextlib.ExitStack() as stack:
        yield functools.cache(
            lambda architecture: stack.enter_context(
                process.start(tmp_path_factory.mktemp("driver"), cache, architecture)
            )
        )


@pytest.fixture
def gpu(stand_ins, request):
    """For tests that are `on_stand_in`. It is sm_90, unless an indirect parameter names another architecture."""
    return stand_ins(getattr(request, "param", 90))

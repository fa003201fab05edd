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
def gpu(compilers, tmp_path_factory, request):
    """For tests that are `on_stand_in`."""
    # Workers, and later runs, share what is compiled. `pytest --cache-clear` empties it.
    cache = os.environ.get("TRITON_CACHE_DIR") or request.config.cache.mkdir("kernels")
    with process.start(tmp_path_factory.mktemp("driver"), cache) as pool:
        yield pool

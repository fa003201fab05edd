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
    own = tmp_path_factory.getbasetemp()
    # The workers of one parallel run share what Triton compiles.
    shared = own.parent if hasattr(request.config, "workerinput") else own
    cache = os.environ.get("TRITON_CACHE_DIR", shared / "triton")
    with process.start(tmp_path_factory.mktemp("driver"), cache) as pool:
        yield pool

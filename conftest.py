import importlib.util
from pathlib import Path

# hmmlearn has no wheel for the newest Python, and only these need it.
_NEEDING_HMMLEARN = ["torchcep/training/models/hmm_training.py", "tests/training/test_hmm.py"]
# These run only when they are named, as `make elsewhere` does in an environment that has their packages.
_RUN_ELSEWHERE = [
    "tests/compat/test_heavy_oracles.py",
    "tests/export/test_other_runtimes.py",
    "tests/ops/kernels/cpu/test_other_systems.py",
]
collect_ignore = _RUN_ELSEWHERE + ([] if importlib.util.find_spec("hmmlearn") else _NEEDING_HMMLEARN)

_GPU_TESTS = Path(__file__).parent / "tests/ops/kernels/test_on_a_gpu.py"


def pytest_ignore_collect(collection_path, config):
    """`pytest -m cuda` imports one test file, since a GPU container lacks the packages that the others need."""
    if config.option.markexpr == "cuda" and not _GPU_TESTS.is_relative_to(collection_path):
        return True
    return None

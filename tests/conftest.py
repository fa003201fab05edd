import os
from pathlib import Path

import pytest
import soundfile
import torch
from hypothesis import HealthCheck, settings

if not torch.cuda.is_available():
    # Triton reads this when the kernels are first imported.
    os.environ["TRITON_INTERPRET"] = "1"

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def seeded_and_on_one_thread():
    torch.manual_seed(0)
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def data():
    if not os.environ.get("TORCHCEP_DATA"):
        pytest.skip("needs real recordings: set TORCHCEP_DATA")
    return Path(os.environ["TORCHCEP_DATA"])


@pytest.fixture(scope="session")
def speech(data):
    """Real speech at 16 kHz, from two corpora."""
    paths = [data / "htk/test.wav", data / "an4/wav/an4_clstk/fash/cen1-fash-b.flac"]
    return torch.cat([torch.from_numpy(soundfile.read(path, dtype="float32")[0]) for path in paths])


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


def pytest_terminal_summary(terminalreporter):
    """Prints the table in docs/compatibility.md."""
    worst = {}
    for report in terminalreporter.stats.get("passed", []):
        for name, difference in report.user_properties:
            worst[name] = max(worst.get(name, 0), difference)
    if worst:
        terminalreporter.section("worst differences from other tools")
        for name, difference in sorted(worst.items()):
            terminalreporter.line(f"| {name} | {difference:.1e} |")

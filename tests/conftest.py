import os
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings
from hypothesis.internal.conjecture import providers

pytest_plugins = ["tests.gpu.fixtures"]

DATA = Path(os.environ["TORCHCEP_DATA"]) if os.environ.get("TORCHCEP_DATA") else None

if not torch.cuda.is_available():
    # Triton reads this when the kernels are first imported.
    os.environ["TRITON_INTERPRET"] = "1"

settings.register_profile(
    "quick", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")
# Hypothesis also draws the constants of whatever modules are loaded, so its cases would change with the tests' order.
providers._get_local_constants = providers.Constants


@pytest.fixture(autouse=True)
def seeded_and_on_one_thread():
    torch.manual_seed(0)
    torch.set_num_threads(1)


@pytest.fixture(scope="session", autouse=True)
def cache_of_its_own(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture(scope="session")
def data():
    """For tests whose oracle is a stored file. All others take the fixtures below, and never skip."""
    if DATA is None:
        pytest.skip("needs stored files: set TORCHCEP_DATA")
    return DATA


@pytest.fixture(scope="session")
def speech():
    """Speech at 16 kHz: real, from two corpora, or else generated."""
    # The fixtures import these themselves, since `pytest -m cuda` runs without soundfile and SciPy.
    import soundfile

    from tests import generated

    if DATA is None:
        return torch.from_numpy(generated.sentence())
    paths = [DATA / "htk/test.wav", DATA / "an4/wav/an4_clstk/fash/cen1-fash-b.flac"]
    return torch.cat([torch.from_numpy(soundfile.read(path, dtype="float32")[0]) for path in paths])


@pytest.fixture(scope="session")
def spoken_words(tmp_path_factory):
    """A folder for each of ten words."""
    from tests import generated

    return generated.digits(tmp_path_factory.mktemp("digits")) if DATA is None else DATA / "words"


@pytest.fixture(scope="session")
def street_noises(tmp_path_factory):
    """A folder that holds the noises "helicopter" and "street"."""
    from tests import generated

    return generated.noises(tmp_path_factory.mktemp("noise")) if DATA is None else DATA / "noise"


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a CUDA device")


def pytest_terminal_summary(terminalreporter):
    """Prints the worst differences that tests have recorded."""
    worst = {}
    for report in terminalreporter.stats.get("passed", []):
        for name, difference in report.user_properties:
            worst[name] = max(worst.get(name, 0), difference)
    if worst:
        terminalreporter.section("worst differences from other tools")
        for name, difference in sorted(worst.items()):
            terminalreporter.line(f"| {name} | {difference:.1e} |")

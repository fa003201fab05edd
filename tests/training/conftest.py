import pytest

from tests.training import tones


@pytest.fixture(scope="module")
def words(tmp_path_factory):
    return tones.word_folders(tmp_path_factory.mktemp("words"))


@pytest.fixture
def without_pictures(request, monkeypatch):
    """Drawing takes longer than these runs do, so only one test draws."""
    if "never_overwritten" not in request.node.name:
        tones.draw_nothing(monkeypatch)

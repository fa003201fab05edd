import gc
import pickle
import tempfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import soundfile

from tests.io.formats import by_libsndfile, sound
from torchcep.io.audio import AudioError, Excerpt, joined, read_audio
from torchcep.io.decoding.libsndfile import Libsndfile
from torchcep.io.segments import Reader

RATE = 16000


@pytest.fixture
def path(tmp_path):
    (tmp_path / "a.ogg").write_bytes(by_libsndfile(sound(5, RATE), RATE, "OGG", "VORBIS"))
    return tmp_path / "a.ogg"


@pytest.fixture
def waiting(tmp_path, monkeypatch):
    """Lists what is in the temporary folder."""
    (folder := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return lambda pattern="*/*": [path for path in folder.glob(f"*/{pattern}") if not path.name.endswith(".lock")]


@pytest.fixture
def passes(monkeypatch):
    started, blocks = [], Libsndfile.blocks
    monkeypatch.setattr(Libsndfile, "blocks", lambda *given: started.append(given) or blocks(*given))
    return started


def test_segments_in_any_order_and_from_threads_take_one_pass_and_then_go(path, passes, waiting):
    starts = np.random.default_rng(0).integers(0, 40, 30) / 10
    excerpts = [Excerpt(path, start, start + 1) for start in starts] + [Excerpt(path, 4.5)]
    assert len(set(excerpts)) < len(excerpts)
    reader = Reader(excerpts, once=True)
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda excerpt: joined(reader.blocks(excerpt, 8000)), excerpts))
    assert len(passes) == 1 and not waiting()
    assert all(np.array_equal(clip, read_audio(excerpt, 8000)) for clip, excerpt in zip(found, excerpts, strict=True))


def test_a_copy_finds_what_was_cut_and_only_the_original_removes_it(path, passes, waiting):
    excerpts = [Excerpt(path, 3, 4, channel=1), Excerpt(path, 1, 2, channel=0)]
    reader = Reader(excerpts)
    copy = pickle.loads(pickle.dumps(reader))
    for each in (reader, copy, reader):
        assert np.array_equal(
            joined(each.blocks(excerpts[1], RATE)), soundfile.read(path, dtype="float32")[0][RATE : 2 * RATE, 0]
        )
    del copy, each
    gc.collect()
    assert len(passes) == 1 and len(waiting()) == 2
    del reader
    gc.collect()
    assert not waiting("*")


def test_a_bad_segment_fails_by_its_own_name_and_the_others_do_not(path, passes):
    good, *bad = Excerpt(path, 1, 2), Excerpt(path, 0, 1, channel=2), Excerpt(path, 4, 9), Excerpt(path, 7, 8)
    reader = Reader([*bad, good])
    for excerpt, cause in zip(bad, ("no channel 2", "ends at 5 s", "ends at 5 s"), strict=True):
        with pytest.raises(AudioError, match=f"from {excerpt.start} s.*{cause}"):
            joined(reader.blocks(excerpt, RATE))
    assert len(joined(reader.blocks(good, RATE))) == RATE and len(passes) == 1

"""The C interface, as the Python extension holds it; and the folder that an export writes."""

import struct
import zlib
from concurrent.futures import ThreadPoolExecutor
from ctypes import byref, c_void_p

import numpy as np
import pytest
import torch

import torchcep
from tests.export.c_interface import (
    ERRORS,
    IN_C,
    WITHOUT_CODE,
    InC,
    agrees,
    can_stream,
    contents_of,
    expected_of,
    load_library,
)
from tests.support import FRONTENDS, OWN_LAYOUTS, ROOT, babble, close
from torchcep import cli, stages
from torchcep.export import StreamingStep, to_c


@pytest.mark.parametrize("name", IN_C)
def test_clips_and_streams_agree_with_pytorch(name, speech):
    frontend = IN_C[name]().eval()
    in_c, audio = InC(contents_of(frontend)), speech[:24000]
    facts = [getattr(in_c.c, f"torchcep_{fact}")(in_c.handle) for fact in ("sample_rate", "hop_length", "latency")]
    latency = frontend.stream().latency if can_stream(frontend) else ERRORS["CANNOT_STREAM"]
    ratio = frontend.input_rate / frontend.sample_rate
    assert facts[:2] == [frontend.input_rate, ratio * frontend.output_hop_length]
    assert facts[2] == pytest.approx(ratio * latency, abs=0 if ratio == 1 else 3)
    assert in_c.stream_result == min(latency, 0)
    for clip in (audio, (32767 * audio).short(), *(audio[9000 : 9000 + count] for count in (0, 1, 399, 3000))):
        expected = expected_of(frontend, clip)
        assert agrees(in_c.compute(clip), expected, name)
        for sizes in [[160], [1, 0, 777, 50], [10**6]] if latency > 0 else []:
            assert agrees(in_c.in_chunks(clip, sizes), expected, name)


@pytest.mark.parametrize("name", ["MFCC", "stacked", "PNCC", "Kaldi"])
def test_frames_come_when_they_do_in_python(name):
    frontend, chunks = IN_C[name]().eval(), babble(4000).split(70)
    in_c, stream = InC(contents_of(frontend)), frontend.stream()
    assert [len(in_c.push(chunk)) for chunk in chunks] == [stream.push(chunk).shape[1] for chunk in chunks]


def test_a_refused_call_changes_nothing_and_a_reset_forgets_all():
    frontend, audio = IN_C["robust_v3_streaming"](), babble(8000)
    in_c, room = InC(contents_of(frontend)), torch.zeros(2, 92)
    c, samples, out = in_c.c, audio.data_ptr(), room.data_ptr()
    in_c.push(torch.full((5000,), torch.nan))
    assert c.torchcep_reset(in_c.stream) == 0
    first = in_c.push(audio[:3000])
    assert {
        c.torchcep_push(in_c.stream, samples, 800, out, 2),
        c.torchcep_flush(in_c.stream, out, 2),
        c.torchcep_compute(in_c.handle, samples, 800, out, 2),
    } == {ERRORS["NO_ROOM"]}
    assert {
        c.torchcep_push(in_c.stream, None, 1, out, 2),
        c.torchcep_push(in_c.stream, samples, -1, out, 2),
        c.torchcep_push(in_c.stream, samples, 160, None, 2),
        c.torchcep_push(None, samples, 1, out, 2),
        c.torchcep_flush(None, out, 2),
        c.torchcep_compute(None, samples, 1, out, 2),
        c.torchcep_compute(in_c.handle, samples, 1, out, -1),
        c.torchcep_stream_open(in_c.handle, None),
        c.torchcep_open(None, 5, byref(c_void_p())),
        c.torchcep_n_features(None),
    } == {ERRORS["BAD_ARGUMENT"]}
    most = 2**63 - 1
    assert c.torchcep_count_frames(in_c.handle, most) == c.torchcep_count_push(in_c.stream, most) == ERRORS["TOO_LARGE"]
    assert not room.any()
    # The stream outlives its front-end.
    c.torchcep_close(in_c.handle)
    in_c.handle = None
    assert agrees(torch.cat([first, in_c.push(audio[3000:]), in_c.flush()]), expected_of(frontend, audio), "")


def test_each_error_has_a_message_of_its_own():
    results = [0, -999, *ERRORS.values()]
    assert len(set(map(load_library().torchcep_message, results))) == len(results) == 10


def test_threads_share_a_front_end():
    in_c, clips = InC(contents_of(IN_C["robust_v3"]())), babble(32, 16000)
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, list(pool.map(in_c.compute, clips)), map(in_c.compute, clips)))


def verdict(contents):
    library, handle = load_library(), c_void_p()
    result = library.torchcep_open(contents, len(contents), byref(handle))
    library.torchcep_close(handle)
    return next((name for name, error in ERRORS.items() if error == result), "opened")


def summed(contents):
    return contents[:-4] + struct.pack("<I", zlib.crc32(contents[:-4]))


def test_every_cut_and_every_changed_byte_is_refused():
    contents = contents_of(torchcep.MFCC(n_mels=4, n_ceps=2, win_length=32, deltas=1, f_min=0))
    library, handle = load_library(), c_void_p()
    changed = [contents[:place] + bytes([byte ^ 4]) + contents[place + 1 :] for place, byte in enumerate(contents)]
    cut = [contents[:size] for size in range(len(contents))]
    for broken in (changed, cut):
        results = [library.torchcep_open(each, len(each), byref(handle)) for each in broken]
        assert results == [ERRORS["NOT_A_FRONTEND"]] * 4 + [ERRORS["DAMAGED"]] * (len(contents) - 4) and not handle


def setting(name, value):
    return name.encode() + struct.pack("<d", value)


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        (b"TCEP\1", b"TCEP\1", "opened"),
        (b"TCEP\1", b"TCEP\2", "TOO_NEW"),
        (b"Filter", b"Future", "TOO_NEW"),
        (b"remove_dc", b"remove_ac", "TOO_NEW"),
        (setting("hop_length", 160), setting("hop_length", 0), "DAMAGED"),
        (setting("hop_length", 160), setting("hop_length", 0.5), "DAMAGED"),
        (setting("hop_length", 160), setting("hop_length", 1e18), "TOO_LARGE"),
        (setting("win_length", 400), setting("win_length", 401), "DAMAGED"),
        (setting("after", 2), setting("after", 3), "DAMAGED"),
        (setting("window", 300), setting("window", 1e7), "TOO_LARGE"),
    ],
)
def test_a_right_checksum_does_not_excuse_wrong_contents(old, new, expected):
    contents = contents_of(torchcep.MFCC(deltas=1, normalize="sliding_mean"))
    assert old in contents and verdict(summed(contents.replace(old, new))) == expected


def test_the_files_of_format_1_still_give_their_features():
    stored = np.load(ROOT / "tests/saved/tcep_v1.npz")
    names = [name.removesuffix(".tcep") for name in stored if name.endswith(".tcep")]
    assert len(names) == 9
    for name in names:
        features = InC(stored[f"{name}.tcep"].tobytes()).compute(torch.from_numpy(stored["audio"]))
        assert agrees(features, torch.from_numpy(stored[name]), name)


class Doubled(stages.Stage):
    def transform(self, values, lengths):
        return 2 * values


def hooked(module_of):
    frontend = torchcep.MFCC()
    module_of(frontend).register_forward_hook(lambda module, inputs, result: 2 * result)
    return frontend


REFUSED = {
    **{name: (FRONTENDS[name], f"the stage {stage}:") for name, stage in WITHOUT_CODE.items()},
    "in a branch": (lambda: torchcep.FrontEnd(stages.Branches([stages.Log(), Doubled()], [])), "stage .*Doubled:"),
    "a hook on a stage": (lambda: hooked(lambda frontend: frontend.stages[1]), "DCT has a hook"),
    "a hook on the whole": (lambda: hooked(lambda frontend: frontend), "MFCC has a hook"),
    "AFE": (torchcep.AFE, "AFE"),
    "FFT": (lambda: torchcep.MFCC(n_fft=416), "n_fft=416"),
    "layout": (OWN_LAYOUTS["NeMo"], "another tool's layout"),
    "not fitted": (lambda: torchcep.MFCC(normalize="stored_mean"), r"\.fit\("),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_c_cannot_run_is_refused_by_name(name, tmp_path):
    make, cause = REFUSED[name]
    with pytest.raises((ValueError, RuntimeError), match=cause):
        to_c(make(), tmp_path / "out")
    assert not list(tmp_path.iterdir())


def test_a_step_is_refused(tmp_path):
    with pytest.raises(TypeError, match="clips and streams"):
        to_c(StreamingStep(torchcep.MFCC()), tmp_path)


def test_a_file_that_gives_other_features_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr("torchcep.export.c_library.encode", lambda frontend: contents_of(torchcep.MFCC(f_min=25)))
    with pytest.raises(ValueError, match="The C library differs"):
        to_c(torchcep.MFCC(), tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_command_writes_a_project_again_but_never_over_someone_elses(tmp_path, capsys):
    for n_mels in (20, 30):
        assert cli.main(["export", "fbank", "--format", "c", "--out", str(tmp_path / "ours"), f"n_mels={n_mels}"]) == 0
    audio = babble(2000)
    close(InC((tmp_path / "ours/frontend.tcep").read_bytes()).compute(audio), torchcep.Fbank(n_mels=30)(audio).T)
    (tmp_path / "CMakeLists.txt").write_text("project(mine)")
    (tmp_path / "frontend.tcep").write_text("copied here")
    assert cli.main(["export", "fbank", "--format", "c", "--out", str(tmp_path)]) == 1
    assert "did not write it" in capsys.readouterr().err and len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize("rate", [8000, 22050, 44100, 44101, 96000])
@pytest.mark.parametrize("name", ["MFCC", "Kaldi"])
def test_a_file_opens_at_any_rate(name, rate):
    frontend, audio = IN_C[name]().eval(), babble(rate // 2)
    in_c = InC(contents_of(frontend), rate=rate)
    frontend.input_rate = rate
    assert in_c.c.torchcep_hop_seconds(in_c.handle) == 0.01
    # After upsampling, the bands above the old Nyquist frequency hold only roundings.
    for clip in (audio, (32767 * audio).short(), audio[:1]) if rate > 16000 else ():
        assert agrees(in_c.compute(clip), expected_of(frontend, clip), name)
        assert agrees(in_c.in_chunks(clip, [1, 0, 777, 5000]), expected_of(frontend, clip), name)
    given = torch.tensor([len(in_c.push(chunk)) for chunk in audio.split(1)]).cumsum(0)
    due = (torch.arange(len(audio)) + 1 - in_c.c.torchcep_latency(in_c.handle)) // (rate / 100) + 1
    assert (given >= due).all() and (given <= due.clamp_min(0) + 1).all()
    for wrong, error in ((-1, "BAD_ARGUMENT"), (15, "TOO_LARGE"), (768_001, "TOO_LARGE")):
        contents = contents_of(frontend)
        assert in_c.c.torchcep_open_at_rate(contents, len(contents), wrong, byref(c_void_p())) == ERRORS[error]

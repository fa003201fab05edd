import struct
import sys

import kaldiio
import numpy as np
import pytest
import soundfile
import soxr
import torch
from torchaudio.compliance import kaldi

import torchcep
from tests.io.formats import by_ffmpeg, sound
from tests.support import ROOT, babble, close, moved, python
from torchcep._files.paths import atomic_path
from torchcep.cli import main

AUDIO = babble(8000).numpy()
EXPECTED = torchcep.MFCC()(torch.from_numpy(AUDIO)).T


def write(path, audio=AUDIO, rate=16000, subtype="FLOAT", **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    # Python opens the file, since soundfile takes some names only as text, and others only as bytes.
    with path.open("w+b") as file:
        soundfile.write(file, audio, rate, subtype, **{"format": "WAV", **options})
    return path


@pytest.fixture
def extract(tmp_path, capsys):
    def run(*arguments, frontend="MFCC", out="out", status=0):
        assert (
            main(["extract", *map(str, arguments), "--frontend", str(frontend), "--out", str(tmp_path / out)]) == status
        )
        return capsys.readouterr().err

    return run


def outputs(folder):
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def test_a_folder_is_mirrored_whatever_the_formats_and_names(tmp_path, extract):
    forms = {
        "a.b.WAV": ("WAV", "PCM_24"),
        "sub dir/café.flac": ("FLAC", "PCM_16"),
        "c.Ogg": ("OGG", "VORBIS"),
        "d.mp3": ("MP3", "MPEG_LAYER_III"),
        "e.sph": ("NIST", "PCM_16"),
    }
    for name, (kind, subtype) in forms.items():
        write(tmp_path / "in" / name, subtype=subtype, format=kind)
    (tmp_path / "in/._a.wav").write_bytes(b"a resource fork")
    (tmp_path / "in/notes.txt").write_text("not audio")
    (tmp_path / "in/loop").symlink_to(tmp_path / "in")
    assert "100%" in extract(tmp_path / "in")
    assert outputs(tmp_path / "out") == ["a.b.npy", "c.npy", "d.npy", "e.npy", "sub dir/café.npy"]
    close(np.load(tmp_path / "out/a.b.npy"), EXPECTED)
    for name in outputs(tmp_path / "out"):
        features = np.load(tmp_path / "out" / name)
        assert features.dtype == np.float32 and np.corrcoef(features[:, 0], EXPECTED[:, 0])[0, 1] > 0.98


def test_channels_are_mixed_or_chosen_and_resampling_is_said_once(tmp_path, extract):
    stereo = np.stack([babble(22050).numpy(), babble(22050, seed=1).numpy()], 1)
    files = [write(tmp_path / name, stereo, 44100) for name in ("a.wav", "b.wav")]
    for options, mono in (([], stereo.mean(1)), (["--channel", 1], stereo[:, 1])):
        assert extract(*files, *options).count("resampling") == 1
        close(np.load(tmp_path / "out/b.npy"), torchcep.MFCC()(torch.from_numpy(soxr.resample(mono, 44100, 16000))).T)
    assert "channel 2" in extract(files[0], "--channel", 2, status=1)


def test_bad_files_are_named_and_the_rest_go_on(tmp_path, extract):
    write(tmp_path / "in/nan.wav", np.append(np.tile(AUDIO, 70), np.nan))
    write(tmp_path / "in/huge.wav", 1e30 * AUDIO)
    write(tmp_path / "in/short.wav", AUDIO[:100])
    write(tmp_path / "in/z.wav")
    cut = write(tmp_path / "in/cut.flac", np.tile(AUDIO, 9), subtype="PCM_16", format="FLAC")
    cut.write_bytes(cut.read_bytes()[:30_000])
    whole = (tmp_path / "in/z.wav").read_bytes()
    (tmp_path / "in/half.wav").write_bytes(whole[:9000])
    (tmp_path / "in/z.wav").write_bytes(
        whole.replace(b"data" + struct.pack("<I", 32000), b"data" + b"\xff" * 4)
    )  # piped
    (tmp_path / "in/empty.wav").touch()
    (tmp_path / "in/text.mp3").write_text("hello" * 99)
    said = extract(tmp_path / "in", tmp_path / "absent.wav", status=1)
    for part in (
        "nan.wav: it holds NaN",
        "huge.wav",
        "half.wav: it ends before",
        "cut.flac",
        "empty.wav: the file is empty",
        "text.mp3",
        "absent.wav",
    ):
        assert part in said
    assert outputs(tmp_path / "out") == ["short.npy", "z.npy"] and np.load(tmp_path / "out/short.npy").shape == (0, 13)
    extract(tmp_path / "in", "--format", "ark", out="a.ark", status=1)
    assert [key for key, _ in kaldiio.load_ark(str(tmp_path / "a.ark"))] == ["short", "z"]


def test_two_inputs_never_share_an_output(tmp_path, extract):
    first, second = write(tmp_path / "x/a.wav"), write(tmp_path / "y/A.wav", -AUDIO[::-1])
    said = extract(first, first, second, status=1)
    assert str(first) in said and str(second) in said and outputs(tmp_path / "out") == ["a.npy"]
    close(np.load(tmp_path / "out/a.npy"), EXPECTED)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_list_is_read_and_its_commands_are_not_run(tmp_path, extract, encoding):
    write(tmp_path / "my clips/é.wav")
    lines = [
        f"one {tmp_path}/my clips/é.wav",
        "",
        "two\tmy clips\\é.wav ",
        f"three touch {tmp_path}/ran |",
        "../four my clips/é.wav",
        "five",
    ]
    (tmp_path / "wav.scp").write_text("\r\n".join(lines), encoding)
    said = extract(tmp_path / "wav.scp", status=1)
    assert "commands are not run" in said and "outside the output folder" in said and "'five' has no file" in said
    assert outputs(tmp_path / "out") == ["one.npy", "two.npy"] and not (tmp_path / "ran").exists()
    assert "overwrite an input" in extract(tmp_path / "wav.scp", "--format", "ark", out="wav.ark", status=1)


def test_kaldiio_reads_the_archive_and_its_index(tmp_path, extract):
    extract(write(tmp_path / "a b.wav"), write(tmp_path / "c.wav", AUDIO[:4000]), "--format", "ark", out="feats.ark")
    for found in (dict(kaldiio.load_ark(str(tmp_path / "feats.ark"))), kaldiio.load_scp(str(tmp_path / "feats.scp"))):
        assert list(found) == ["a_b", "c"]
        close(found["a_b"].copy(), EXPECTED)
        close(found["c"].copy(), EXPECTED[:23])


def test_htk_files(tmp_path, extract):
    extract(write(tmp_path / "a.wav"), "--format", "htk")
    stored = (tmp_path / "out/a.htk").read_bytes()
    assert struct.unpack(">iihh", stored[:12]) == (48, 100_000, 52, 9)
    close(np.frombuffer(stored[12:], ">f4").reshape(48, 13).astype(float), EXPECTED)


def test_an_hcopy_config_gives_hcopys_header(tmp_path, extract, data):
    extract(data / "htk/test.wav", "--format", "htk", frontend=data / "htk/hcopy1.conf")
    assert (tmp_path / "out/test.htk").read_bytes()[:12] == (data / "htk/test.wav.fea_htk.1").read_bytes()[:12]


def test_every_unusual_format_is_read(tmp_path, extract, data):
    extract(data / "formats")
    assert len(outputs(tmp_path / "out")) == 8 and np.load(tmp_path / "out/example3.npy").shape[0] > 50


def test_an_hcopy_config_under_any_name_takes_each_files_own_rate_and_any_kind(tmp_path, extract):
    (tmp_path / "config").write_text("TARGETKIND = MFCC_0_D_A_T\nTARGETRATE = 100000")
    files = write(tmp_path / "a.wav"), write(tmp_path / "b.wav", rate=8000)
    assert "resampling" not in extract(*files, "--format", "htk", "NUMCEPS=11", frontend=tmp_path / "config")
    stored = (tmp_path / "out/b.htk").read_bytes()
    assert struct.unpack(">iiHH", stored[:12]) == (98, 100_000, 4 * 48, 0xA306)
    expected = torchcep.compat.htk.HCopy({"TARGETKIND": "MFCC_0", "TARGETRATE": 1e5, "NUMCEPS": 11}, 8000)
    close(np.frombuffer(stored[12:], ">f4").reshape(98, 48)[:, :12].astype(float), expected(torch.from_numpy(AUDIO)).T)


def test_kaldis_name_gives_kaldis_numbers_and_settings_reach_it(tmp_path, extract):
    extract(write(tmp_path / "a.wav"), "num_mel_bins=40", frontend="kaldi.fbank")
    close(np.load(tmp_path / "out/a.npy"), kaldi.fbank(32768 * torch.from_numpy(AUDIO)[None], num_mel_bins=40))


def test_a_configs_name_means_that_config_and_a_runs_folder_means_its_own(tmp_path, extract):
    file = write(tmp_path / "a.wav")
    for name in ("fbank", "mfcc", "dscc"):
        extract(file, frontend=name)
        close(np.load(tmp_path / "out/a.npy"), torchcep.from_config(name)(torch.from_numpy(AUDIO)).T)
    extract(file, "frontend.deltas=1", frontend="mfcc.yaml")
    assert np.load(tmp_path / "out/a.npy").shape == (48, 26)
    extract(file, frontend=ROOT / "tests/saved/run_v1")
    trained = torchcep.load(ROOT / "tests/saved/run_v1/frontend.safetensors")
    close(np.load(tmp_path / "out/a.npy"), trained(torch.from_numpy(AUDIO)).T)
    assert "cannot change it" in extract(file, "deltas=1", frontend=ROOT / "tests/saved/run_v1", status=1)


LISTS = {
    "wav.scp": ("call call.wav", ["u", "v"]),
    "all.csv": (
        "wav,start,stop,channel\ncall.wav,0,0.25,0\ncall.wav,0.25,0.5,1",
        ["call-00000000-00000250-c0", "call-00000250-00000500-c1"],
    ),
    "nemo.json": (
        '{"id": "u", "audio_filepath": "call.wav", "duration": 0.25, "channel": 0}\n'
        '{"id": "v", "audio_filepath": "call.wav", "offset": 0.25, "duration": 0.25, "channel": 1}',
        ["u", "v"],
    ),
}


@pytest.mark.parametrize("name", LISTS)
def test_each_segment_gets_its_own_matrix_from_its_own_channel(tmp_path, extract, name):
    (text, keys), channels = LISTS[name], np.stack([AUDIO, AUDIO[::-1]], 1)
    write(tmp_path / "call.wav", channels)
    (tmp_path / "segments").write_text("u call 0 0.25 0\nv call 0.25 0.5 1")
    (tmp_path / name).write_text(text)
    extract(tmp_path / name, "--format", "ark", "--jobs", 2, out="a.ark")
    found = dict(kaldiio.load_ark(str(tmp_path / "a.ark")))
    assert list(found) == keys
    for key, samples in zip(keys, (channels[:4000, 0], channels[4000:, 1]), strict=True):
        close(found[key].copy(), torchcep.MFCC()(torch.from_numpy(samples.copy())).T)


@pytest.mark.parametrize("first", [0, 1])
def test_shards_share_out_every_clip_once_and_never_overwrite_each_other(tmp_path, extract, first):
    names = [write(tmp_path / f"my clips/{place}.wav", AUDIO[: 1000 * (1 + place)]).stem for place in range(7)]
    (tmp_path / "list.txt").write_text("\n".join(f"my clips/{name}.wav" for name in names))
    for index in range(first, first + 3):
        extract(tmp_path / "list.txt", "--format", "ark", "--shard", f"{index}/3", "--jobs", 3)
    found = [
        (key, len(matrix)) for path in (tmp_path / "out").glob("*.ark") for key, matrix in kaldiio.load_ark(str(path))
    ]
    assert sorted(found) == [(f"my_clips/{place}", (1000 * (1 + place) - 240) // 160) for place in range(7)]
    extract(tmp_path / "list.txt", "--format", "ark", "--shard", "1/3", out="a.ark")
    assert "another shard" in extract(tmp_path / "list.txt", "--format", "ark", "--shard", "2/3", out="a.ark", status=1)


@pytest.mark.parametrize("name", ["PNCC", "DSCC", "mfcc.yaml", "robust_v2", "afe_dscc", "whisper", "saved"])
def test_pieces_of_a_long_file_join_up_for_any_front_end(tmp_path, extract, monkeypatch, name):
    monkeypatch.setattr("torchcep.io.audio._BLOCK_VALUES", 1777)
    frontend = {
        "PNCC": torchcep.PNCC(),
        "DSCC": torchcep.DSCC(),
        "whisper": torchcep.compat.whisper.LogMel(),
        "saved": moved(torchcep.RootCepstrum(learn_edges=True, dither=1.0, normalize="mean")).eval(),
    }.get(name) or torchcep.from_config(name).eval()
    frontend.save(tmp_path / "saved")
    extract(write(tmp_path / "a.wav"), frontend=tmp_path / name if name == "saved" else name)
    close(np.load(tmp_path / "out/a.npy"), frontend(torch.from_numpy(AUDIO)).T)


@pytest.mark.exhaustive
@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's peak memory")
def test_an_hour_of_audio_needs_no_more_memory_than_a_minute(tmp_path):
    for name, minutes in (("minute", 1), ("hour", 60)):
        with soundfile.SoundFile(tmp_path / f"{name}.wav", "w", 16000, 1, "PCM_U8") as file:
            for _ in range(minutes):
                file.write(np.tile(AUDIO, 120))
    script = """
import re, sys, pathlib, torchcep.cli
for name in ("minute", "hour"):
    torchcep.cli.main(["extract", f"{sys.argv[1]}/{name}.wav", "--frontend", "mfcc.yaml", "--out", sys.argv[1]])
    print(re.search(r"VmHWM:\\s*(\\d+)", pathlib.Path("/proc/self/status").read_text())[1])
"""
    minute, hour = map(int, python("-c", script, tmp_path).splitlines()[1::2])
    assert hour - minute < 30_000 and np.load(tmp_path / "hour.npy", mmap_mode="r").shape == (359_998, 39)


def test_an_unknown_front_end_gets_a_suggestion(tmp_path, extract):
    assert "Did you mean 'mfcc'" in extract(write(tmp_path / "a.wav"), frontend="mfc", status=1)


def test_plot_and_info(tmp_path, capsys):
    audio, picture = write(tmp_path / "a $b$.wav"), tmp_path / "x.png"
    assert main(["plot", str(audio), "--frontend", "mfcc", "dscc", "librosa.mfcc", "--out", str(picture)]) == 0
    assert picture.read_bytes()[:4] == b"\x89PNG"
    assert main(["plot", str(write(audio, AUDIO[:50])), "--frontend", "mfcc", "--out", str(picture)]) == 1
    assert "too short" in capsys.readouterr().err
    assert main(["info"]) == 0
    assert f"using {torchcep.ops.kernels.cpu.native.instruction_set()}" in capsys.readouterr().out


def test_a_duration_cuts_a_file_that_states_no_length(tmp_path, extract):
    (tmp_path / "a.webm").write_bytes(by_ffmpeg(sound(2, 48000), 48000, "webm", "libopus"))
    (tmp_path / "list.jsonl").write_text('{"id": "a", "audio_filepath": "a.webm", "duration": 1}')
    extract(tmp_path / "list.jsonl")
    assert np.load(tmp_path / "out/a.npy").shape == (98, 13)


@pytest.mark.parametrize(("form", "out", "target"), [("ark", "out/a.ark", "a.ark"), ("npy", "out", "a.npy")])
def test_what_a_killed_command_began_is_removed_and_another_jobs_is_not(tmp_path, extract, form, out, target):
    # A kill is as if these blocks were never left.
    blocks = [atomic_path(tmp_path / "out" / name) for name in (target, "of another job")]
    own, other = (block.__enter__() for block in blocks)
    own.touch(), other.touch()
    extract(write(tmp_path / "a.wav"), "--format", form, out=out)
    assert not own.exists() and other.exists()


def test_plot_shows_draws_of_degrade_and_writes_them_as_audio(tmp_path, capsys):
    (config := tmp_path / "noisy.yaml").write_text("frontend: {type: MFCC, degrade: {noise: 1, snr: [0, 0], rooms: 0}}")
    quiet_then_speech = np.concatenate([np.zeros(4000, np.float32), AUDIO[:4000]])
    arguments = [write(tmp_path / "a.wav", quiet_then_speech), "--frontend", config, "--out", tmp_path / "x.png"]
    assert main(["plot", *map(str, arguments), "--degrade", "--draws=2"]) == 0
    assert outputs(tmp_path) == ["a.wav", "noisy.yaml", "x-0.wav", "x-1.wav", "x-2.wav", "x.png"]
    clean, *draws = (soundfile.read(tmp_path / f"x-{number}.wav")[0] for number in range(3))
    assert clean[:3000].std() < 0.01 * clean.std() and all(draw[:3000].std() > 0.2 * draw.std() for draw in draws)
    assert capsys.readouterr().out.count("at 0 dB") == 2

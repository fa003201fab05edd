"""PNCC against its formulas and its authors' program, and what was stored before it followed that program."""

import numpy as np
import pytest
import soundfile
import torch
from scipy import signal

import torchcep
from tests import formulas
from tests.support import ROOT, babble, close
from torchcep import stages

AUDIO = babble(8000)
SMALL = {"n_mels": 6, "n_ceps": 4, "win_length": 64, "n_fft": 128, "deltas": 1}
AS_IN_FIRST_RELEASE = {
    "mean_power": "first_frame",
    "filterbank": "gammatone",
    "conventions": {"preemphasis_over": "frame"},
}


@pytest.mark.parametrize("gradient", [False, True])
@pytest.mark.parametrize("options", [{}, {"mean_power": "utterance"}, AS_IN_FIRST_RELEASE], ids=str)
def test_pncc_is_its_formulas(options, gradient):
    expected = formulas.pncc(AUDIO, options.get("mean_power", "running"))
    close(torchcep.PNCC(**options)(AUDIO.clone().requires_grad_(gradient)), expected)


@pytest.mark.parametrize(("clip", "file"), [("clean", "htk/test.wav"), ("noisy", "programs/pncc_noisy.wav")])
def test_each_stage_is_that_of_the_authors_program(data, clip, file, record_property):
    def distance(ours, name):
        theirs = torch.from_numpy(np.load(data / f"programs/pncc_{clip}_{name}.npy").T)
        return float((ours - theirs).norm() / theirs.norm())

    frontend, inputs, scale = torchcep.PNCC(), [], 32768**2 / 15.625
    for stage in list(frontend.stages)[:3]:
        stage.register_forward_pre_hook(lambda stage, arguments: inputs.append(arguments[0][0]))
    cepstra = 1e10 ** (1 / 15) * frontend(torch.from_numpy(soundfile.read(data / file, dtype="float32")[0]))[:, 2:-2]
    power, suppressed, normalized = inputs
    close((frontend.filterbank.weights[:, :-1] / 15.625).sqrt(), np.load(data / "programs/pncc_filters.npy"))
    assert distance(scale * power, "power") < 1e-4 and distance(scale * suppressed[:, 2:-2], "suppressed") < 1e-4
    # Our running mean has two more frames behind it, of a memory of a thousand.
    assert distance(1e10 * normalized[:, 2:-2], "normalised") < 2.1e-3
    record_property("PNCC, relative RMS", final := distance(cepstra - cepstra.mean(1, keepdim=True), "output"))
    assert final < 1e-3


def test_a_long_running_mean_keeps_its_precision():
    energies = babble(2, 6000).square() + 1e-4
    smooth = signal.lfilter([0.001], [1, -0.999], energies.sum(0), zi=[0.999 * 3.0])[0]
    close(stages.NormalizePower(start=3.0)(energies), energies / smooth, 2e-4)


def test_the_utterances_mean_names_its_streaming_form():
    with pytest.raises(ValueError, match="mean_power='running'"):
        torchcep.PNCC(mean_power="utterance").stream()


def test_options_that_rule_out_the_authors_preemphasis_still_build():
    assert torchcep.PNCC(remove_dc=True)(AUDIO + 0.5).allclose(torchcep.PNCC(remove_dc=True)(AUDIO), atol=1e-3)


def test_parts_that_differ_in_their_preemphasis_each_keep_their_own():
    parts = torchcep.MFCC(win_length=409, n_fft=1024), torchcep.PNCC(), torchcep.DCC(win_length=409, n_fft=1024)
    close(torchcep.Combined(*parts)(AUDIO), torch.cat([part(AUDIO) for part in parts]), 1e-6)


@pytest.mark.parametrize("name", ["named", "combined", "stages"])
@pytest.mark.parametrize("form", ["saved", "pickled"])
def test_what_the_first_release_stored_keeps_its_features(name, form, tmp_path):
    stored = torch.load(ROOT / "tests/saved/pncc_v1.pt", weights_only=False)
    (tmp_path / "old").write_bytes(stored["files"][name])
    frontend = torchcep.load(tmp_path / "old") if form == "saved" else stored["frontends"][name]
    frontend.save(tmp_path / "new")
    for twin in (frontend, torchcep.load(tmp_path / "new")):
        close(twin(stored["audio"]), stored["features"][name], 1e-5)
    close(torchcep.PNCC(**SMALL, **AS_IN_FIRST_RELEASE)(stored["audio"]), stored["features"]["named"], 1e-5)


class Small(torchcep.PNCC):
    def __init__(self):
        super().__init__(**SMALL)


def test_a_subclass_saved_by_the_first_release_keeps_its_features(tmp_path, monkeypatch):
    with monkeypatch.context() as earlier:
        earlier.setattr("torchcep.core.storage.FORMAT", torchcep.core.storage.FORMAT._replace(version=1))
        Small().save(tmp_path / "old")
    stored = torch.load(ROOT / "tests/saved/pncc_v1.pt", weights_only=False)
    close(torchcep.load(tmp_path / "old")(stored["audio"]), stored["features"]["named"], 1e-5)
    assert not torch.allclose(Small()(stored["audio"]), stored["features"]["named"], atol=0.1)

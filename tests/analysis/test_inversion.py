import pytest
import torch

import torchcep
from tests.support import babble, close, moved
from torchcep import compat, stages

INVERTIBLE = {
    "Fbank": torchcep.Fbank,
    "MFCC": lambda: torchcep.MFCC(lifter=22, deltas=2, center=True, normalize="stored_mean_var"),
    "learned roots": lambda: moved(torchcep.RootCepstrum(learn_gamma=True, learn_edges=True, box_cox=True)),
    "robust's branches": lambda: torchcep.FrontEnd(stages.Branches(stages.Gaussianize(), stages.Root(0.25))),
    "Whisper": compat.whisper.LogMel,
    "HiFi-GAN": compat.hifigan.LogMel,
    "Kaldi": lambda: compat.kaldi.Fbank(scale=32768, snip_edges=False, stages=[stages.FixedNormalize(12.0, 3.0)]),
    "decibels": lambda: compat.librosa.MFCC(n_fft=512, hop_length=128, n_mels=40),
}


@pytest.mark.parametrize("make", INVERTIBLE.values(), ids=INVERTIBLE)
def test_the_audio_has_the_features_and_about_the_level_of_the_original(make, speech):
    clip, frontend = speech[4000:20_000], make().fit([speech])
    features = frontend(clip).detach()
    audio = torchcep.to_audio(frontend, features, iterations=24)
    kept = slice(40, None) if "Branches" in repr(frontend) else slice(None)
    assert (frontend(audio) - features)[kept].abs().mean() < 0.1 * features[kept].std(1).mean()
    assert 0.5 < audio.std() / clip.std() < 2


def test_log_mels_come_back_within_a_half(speech):
    features = torchcep.Fbank()(speech)
    assert (torchcep.Fbank()(torchcep.to_audio(torchcep.Fbank(), features)) - features).abs().mean() < 0.5


def test_a_padded_batch_equals_its_items_and_draws_no_random_numbers():
    frontend, state = torchcep.Fbank(n_mels=23), torch.get_rng_state()
    features = frontend(babble(3, 4000), [4000, 2000, 0])
    audio = torchcep.to_audio(frontend, features, [23, 11, 0], iterations=3)
    close(audio[1, :2000], torchcep.to_audio(frontend, features[1, :, :11], iterations=3))
    assert not audio[1, 2000:].any() and not audio[2].any() and torch.equal(torch.get_rng_state(), state)
    assert torchcep.to_audio(frontend, features[..., :0]).shape == (3, 0)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: torchcep.MFCC(normalize="mean"), "Normalize removes statistics"),
        (lambda: torchcep.FrontEnd(stages.Gaussianize()), "only ranks"),
        (torchcep.CepstralTimeMatrix, "only changes along time"),
        (torchcep.PNCC, "NormalizePower has no inverse"),
        (lambda: torchcep.MFCC(normalize="stored_mean"), "no statistics"),
        (lambda: compat.kaldi.MFCC(use_energy=True), "energy"),
        (compat.speechbrain.Fbank, "another tool's layout"),
    ],
)
def test_what_cannot_be_inverted_is_refused_with_the_cause(make, cause):
    frontend = make()
    with pytest.raises(ValueError, match=cause):
        torchcep.to_audio(frontend, torch.zeros(frontend.n_features, 9))


def test_wrong_features_are_refused():
    for features, message in ((torch.zeros(9, 80), "must have shape"), (torch.full((80, 9), torch.nan), "NaN")):
        with pytest.raises(ValueError, match=message):
            torchcep.to_audio(torchcep.Fbank(), features)

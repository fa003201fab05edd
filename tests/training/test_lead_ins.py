"""Training and testing as within a stream."""

import numpy as np
import pytest
import torch

import torchcep
from tests.support import babble, close
from tests.training import tones
from tests.training.running import command, metrics
from torchcep.training.config import Augment, Model
from torchcep.training.data.lead_ins import LeadIn, lead_in_samples
from torchcep.training.data.vocabulary import Vocabulary
from torchcep.training.models.recognizer import Recognizer


@pytest.mark.parametrize(
    ("config", "seconds"),
    [("robust_v2_streaming", 3), ("pcen", 10), ("robust_v2", 0), ("robust", 0), ("cepstral_time", 0)],
)
def test_only_a_state_that_streams_has_a_lead_in(config, seconds):
    assert lead_in_samples(torchcep.from_config(config)) == 16000 * seconds


@pytest.mark.parametrize(
    ("other_size", "pauses", "least", "most"), [(700, 0, 1, 1), (7000, 1, 0.05, 0.5), (0, 0, 0, 0)]
)
def test_a_lead_in_is_other_clips_and_quiet_pauses(other_size, pauses, least, most):
    clip, other = np.full(100, 0.5, np.float32), np.ones(other_size, np.float32)
    joined = LeadIn(160_000, 16000, pauses).before(clip, lambda index: other, 1, np.random.default_rng(0))
    before = joined[:160_000]
    assert np.array_equal(joined[160_000:], clip) and joined.dtype == np.float32
    assert least <= (before == 1).mean() <= most and np.abs(before[before != 1]).max(initial=0) < 0.02


def test_features_after_a_lead_in_are_those_within_a_long_stream():
    frontend, audio = torchcep.from_config("robust_v2_streaming").eval(), babble(128_000)
    recognizer, stream = Recognizer(frontend, Vocabulary("labels", ["a", "b"]), Model(), Augment()), frontend.stream()
    in_stream = torch.cat([stream.push(audio), stream.flush()], 1)[:, 700:]
    features, frames = recognizer.features(audio[None, 60_800:], torch.tensor([67_200]), 51_200)
    close(features[0], in_stream, 1e-4, scale=1)
    assert frames.tolist() == [98] and (frontend(audio[112_000:]) - in_stream).abs().max() > 1


@pytest.mark.usefixtures("without_pictures")
@pytest.mark.parametrize(("share", "lead_ins"), [(0, {0}), (0.5, {0, 48_000}), (1, {48_000})])
def test_a_run_trains_and_tests_within_streams(share, lead_ins, words, tmp_path, monkeypatch):
    seen, features = set(), Recognizer.features

    def watched(self, waveforms, lengths, lead_in=0):
        seen.add((self.training, lead_in))
        return features(self, waveforms, lengths, lead_in)

    monkeypatch.setattr(Recognizer, "features", watched)
    settings = [*tones.SMALL, "train.epochs=2", f"augment.streams={share}", "frontend.normalize=sliding_mean"]
    assert command("train", "MFCC", "--data", words, "--out", tmp_path, *settings) == 0
    assert seen == {(True, each) for each in lead_ins} | {(False, 0), (False, 48_000)}
    found = metrics(tmp_path)
    assert list(found["error_rate"]) == ["clean", "white_0db", "stream_speech", "stream_pauses"]
    assert found["degraded_mean"] == found["error_rate"]["white_0db"]

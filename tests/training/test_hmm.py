import numpy as np
import pytest
import torch
from hmmlearn.hmm import GMMHMM

from tests.support import close
from torchcep.training.bench.evaluation import evaluate
from torchcep.training.config import Bench, Model, Split, make_config
from torchcep.training.data.corpora import Corpus, read_corpus
from torchcep.training.models.hmm import WordHMMs
from torchcep.training.models.hmm_training import train_hmms
from torchcep.training.models.recognizer import load_recognizer
from torchcep.training.runs.dataset import Data
from torchcep.training.runs.run import run

LEVELS = torch.tensor([[4.0, 8, 12], [12, 8, 4]])


def planted(word, seed):
    """Silence at 0, then the word's three levels for 5 frames each, then silence."""
    generator = torch.Generator().manual_seed(seed)
    lead = int(torch.randint(4, 12, (), generator=generator))
    means = torch.cat([torch.zeros(lead), LEVELS[word].repeat_interleave(5), torch.zeros(15 - lead)])
    return means + 0.5 * torch.randn(2, 30, generator=generator)


WORDS = torch.arange(60) % 2
FEATURES, FRAMES = torch.stack([planted(word, seed) for seed, word in enumerate(WORDS)]), torch.full((60,), 30)


@pytest.fixture(scope="module")
def model():
    model = WordHMMs(2, 2, Model(states=3, mixtures=3), None)
    losses = list(train_hmms(model, lambda _: [(FEATURES, FRAMES, WORDS, lambda: FEATURES[:, 0] ** 2)], 12, False))
    assert losses[-1] < losses[1]
    return model


def test_baum_welch_finds_the_planted_states_and_one_silence(model):
    means = (model.log_weights.exp() * model.means[..., 0]).sum(1)
    assert torch.allclose(means, torch.tensor([0.0, 4, 8, 12, 12, 8, 4]), atol=0.15)
    assert torch.allclose(model.stay[1:], torch.tensor(0.8), atol=0.01) and model.log_weights.isfinite().all()


def test_the_search_is_hmmlearns_viterbi(model):
    scores = model.search(model.mixtures(), FEATURES[:4], torch.tensor([30, 29, 28, 30]))[0]
    for clip, frames in enumerate([30, 29, 28, 30]):
        path, theirs = model.paths[WORDS[clip]], GMMHMM(5, 3)
        stay = np.append(model.stay[path][:-1].double(), 1)
        theirs.startprob_, theirs.transmat_ = [0.5, 0.5, 0, 0, 0], np.diag(stay) + np.diag(1 - stay[:-1], 1)
        theirs.weights_ = model.log_weights[path].double().softmax(1).numpy()
        theirs.means_, theirs.covars_ = model.means[path].double().numpy(), model.variances[path].double().numpy()
        close(scores[clip, WORDS[clip]], theirs.decode(FEATURES[clip, :, :frames].T.double().numpy())[0])


def test_a_beam_keeps_fewer_states_alive_and_a_wide_one_changes_nothing(model, monkeypatch):
    results = []
    for beam in (None, 1e9, 30):
        monkeypatch.setattr(model, "beam", beam)
        results.append(model.search(model.mixtures(), FEATURES, FRAMES))
    close(results[1][0], results[0][0])
    # Two words of five states, of which the first frames can reach only two, three and four.
    assert (results[0][1] == 2 * (2 + 3 + 4 + 27 * 5)).all() and torch.equal(results[1][1], results[0][1])
    assert (results[2][1] < results[0][1] / 2).all() and torch.equal(results[2][0].argmax(1), WORDS)


@pytest.mark.exhaustive
def test_both_compensations_make_fewer_errors_on_noisy_speech(spoken_words, street_noises, tmp_path):
    parts = read_corpus(spoken_words, Split()).parts
    corpus = Corpus(
        "words", {"train": parts["train"][::3], "validation": parts["validation"][:2], "test": parts["test"][::3]}
    )
    sounds = Data(corpus, street_noises)
    test = {"noises": ["helicopter", "street"], "snrs": [5], "channels": []}
    config = make_config(
        {"frontend": "MFCC", "model": {"type": "hmm", "mixtures": 2}, "train": {"epochs": 6}, "test": test}
    )
    plain, audio = run(config, sounds, tmp_path, progress=False)[1]["error_rate"], sounds.at(16000)
    for compensation in ("wiener", "pmc"):
        recognizer = load_recognizer(tmp_path, compensation=compensation)
        rates = evaluate(
            recognizer, audio.clips["test"], audio.noises_and_rooms.conditions(Bench(**test))[1:]
        ).error_rates()
        assert len(rates) == 2 and all(rate < plain[name] for name, rate in rates.items()), (compensation, rates, plain)

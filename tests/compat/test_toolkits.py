"""SpeechBrain and lhotse against their own packages, and the vocoders' and NeMo's features against their formulas."""

import pickle
import sys

import lhotse
import librosa
import numpy as np
import pytest
import soundfile
import torch
from lhotse.dataset import OnTheFlyFeatures

import torchcep
from tests.support import FRONTENDS, close, from_extractor
from torchcep import compat

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def speechbrain():
    from speechbrain.lobes import features
    from speechbrain.utils.importutils import LazyModule

    # These raise when anything walks through the loaded modules, as Hypothesis does.
    for name in [name for name, module in sys.modules.items() if issubclass(type(module), LazyModule)]:
        del sys.modules[name]
    return features


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("Fbank", {}),
        ("Fbank", {"n_mels": 80, "n_fft": 512, "win_length": 32, "deltas": True}),
        (
            "Fbank",
            {
                "sample_rate": 8000,
                "n_fft": 255,
                "f_min": 100,
                "f_max": 3400,
                "n_mels": 20,
                "context": True,
                "left_frames": 1,
            },
        ),
        ("MFCC", {}),
        ("MFCC", {"deltas": False, "context": False, "n_mfcc": 13, "hop_length": 12.5}),
        ("MFCC", {"left_frames": 3, "right_frames": 0}),
    ],
    ids=str,
)
def test_speechbrain(speechbrain, name, options, clips, batch, agree):
    ours, theirs = (getattr(module, name)(**options) for module in (compat.speechbrain, speechbrain))
    ours.load_state_dict(theirs.state_dict())
    zero_padded, in_batch = batch[0].nan_to_num(), ours(*batch)
    agree(f"SpeechBrain {name}, dB", ours(zero_padded), theirs(zero_padded), 1e-2)
    for clip, features, frames in zip(clips, in_batch, ours.output_lengths(batch[1]), strict=True):
        agree(f"SpeechBrain {name}, dB", features[:frames], theirs(clip[None])[0], 1e-2)
        assert not features[frames:].any()


@pytest.mark.parametrize(
    "options",
    [
        {"sample_rate": 22050, "n_fft": 1024, "win_length": 1024, "hop_length": 256, "n_mels": 80, "f_max": 8000},
        {
            "sample_rate": 16000,
            "n_fft": 1024,
            "win_length": 641,
            "hop_length": 161,
            "n_mels": 40,
            "f_max": None,
            "epsilon": 1e-6,
        },
    ],
)
def test_the_vocoders_mel_by_its_formula(options, clips, batch):
    n_fft, hop, window = options["n_fft"], options["hop_length"], options["win_length"]
    filters = librosa.filters.mel(
        sr=options["sample_rate"], n_fft=n_fft, n_mels=options["n_mels"], fmax=options["f_max"]
    )
    layer = compat.hifigan.LogMel(**options)
    for clip, features, frames in zip(clips, layer(*batch), layer.output_lengths(batch[1]), strict=True):
        padded = np.pad(clip.double(), (n_fft - hop) // 2, "reflect")
        spectrum = librosa.stft(padded, n_fft=n_fft, hop_length=hop, win_length=window, center=False)
        magnitudes = np.sqrt(np.abs(spectrum) ** 2 + options.get("epsilon", 1e-9))
        close(features[:, :frames], np.log((filters @ magnitudes).clip(min=1e-5)), 1e-3, scale=1)


def test_nemos_layer_gives_parakeets_features_padded_to_16_frames(batch):
    layer = compat.nemo.AudioToMelSpectrogramPreprocessor(window_size=0.025, features=80, pad_value=-3.0).eval()
    features, frames = layer(input_signal=batch[0], length=batch[1])
    assert features.shape == (3, 80, 208) and frames.tolist() == [13_217 // 160, 31_000 // 160, 55]
    for ours, theirs, count in zip(features, from_extractor("Parakeet")(*batch), frames, strict=True):
        close(ours[:, :count], theirs[:count].T)
        assert ours[:, count:].eq(-3).all()
    layer.featurizer.pad_to = 0
    assert layer(*batch)[0].shape[2] == 194


@pytest.mark.parametrize(
    "options",
    [{}, {"num_filters": 40, "window_type": "hamming", "frame_shift": 0.0125, "use_fft_mag": True, "high_freq": 7000}],
)
def test_lhotses_own_filterbank(options, clips, agree):
    ours, theirs = (kind(lhotse.FbankConfig(**options)) for kind in (compat.lhotse.Fbank, lhotse.Fbank))
    for clip, in_batch in zip(clips, ours.extract_batch(clips, 16000), strict=True):
        alone = ours.extract(clip[None].numpy(), 16000)
        assert isinstance(alone, np.ndarray) and isinstance(in_batch, torch.Tensor)
        for features in (alone, in_batch):
            agree("lhotse Fbank, log", features, theirs.extract(clip, 16000), 1e-3)


@pytest.mark.parametrize("name", FRONTENDS)
def test_any_front_end_gives_the_frames_that_lhotse_counts(name, speech):
    frontend = FRONTENDS[name]().train()
    extractor, rate = compat.lhotse.Extractor(frontend), frontend.input_rate
    hop = frontend.output_hop_length * rate // frontend.sample_rate
    sizes = [5 * hop + extra for extra in (-1, 0, (hop + 1) // 2 - 1, (hop + 1) // 2, hop - 1)]
    for size, features in zip(
        sizes, extractor.extract_batch([speech[9000 : 9000 + size] for size in sizes], rate), strict=True
    ):
        assert features.shape == (
            lhotse.utils.compute_num_frames(size / rate, extractor.frame_shift, rate),
            frontend.n_features,
        )
        assert features[-1].any()
    assert frontend.training


@pytest.fixture
def cuts(clips, tmp_path):
    for number, clip in enumerate(clips):
        soundfile.write(tmp_path / f"{number}.wav", clip, 16000, "FLOAT")
    return lhotse.CutSet.from_cuts(lhotse.Recording.from_file(tmp_path / f"{n}.wav").to_cut() for n in range(3))


@pytest.mark.parametrize("name", ["robust", "RootCepstrum", "stored statistics"])
def test_lhotse_stores_and_batches_our_features_and_our_extractor(name, cuts, tmp_path):
    extractor = compat.lhotse.Extractor(FRONTENDS[name]())
    extractor.to_yaml(tmp_path / "extractor.yaml")
    again = pickle.loads(pickle.dumps(lhotse.FeatureExtractor.from_yaml(tmp_path / "extractor.yaml")))
    stored = cuts.compute_and_store_features(again, tmp_path / "features", storage_type=lhotse.NumpyFilesWriter)
    for cut, features, frames in zip(stored, *OnTheFlyFeatures(extractor)(cuts), strict=True):
        lhotse.validate(cut, read_data=True)
        close(features[:frames], cut.load_features())


def test_lhotse_mixes_stored_log_energies(cuts, tmp_path):
    mixed = []
    for folder, extractor in (("ours", compat.lhotse.Fbank()), ("theirs", lhotse.Fbank())):
        first, second, _ = cuts.compute_and_store_features(
            extractor, tmp_path / folder, storage_type=lhotse.NumpyFilesWriter
        )
        mixed.append(second.mix(first, snr=5).pad(duration=3).load_features())
    close(*mixed, 1e-3, scale=1)


def test_lhotse_wrong_input_names_its_cause():
    extractor = compat.lhotse.Extractor(torchcep.MFCC())
    for call, message in (
        (lambda: extractor.extract(np.zeros(800, np.float32), 8000), "8000 Hz"),
        (lambda: extractor.extract(np.zeros((2, 2, 800), np.float32), 16000), "must be .samples"),
        (lambda: compat.lhotse.Extractor(compat.speechbrain.Fbank()), "another tool's layout"),
        (lambda: compat.lhotse.Fbank(lhotse.FbankConfig(use_energy=True)), "use_energy"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_a_stereo_cut_gets_the_features_that_lhotse_gives_it(speech, tmp_path, agree):
    soundfile.write(tmp_path / "a.wav", torch.stack([speech[:8000], speech[8000:16000]], 1), 16000, "FLOAT")
    cut = lhotse.Recording.from_file(tmp_path / "a.wav").to_cut()
    ours, theirs = (cut.compute_features(each) for each in (compat.lhotse.Fbank(), lhotse.Fbank()))
    agree("lhotse Fbank, log", torch.from_numpy(ours), torch.from_numpy(theirs), 1e-3)

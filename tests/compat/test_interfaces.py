"""Signatures, checkpoints, swapping, and what is refused."""

import inspect

import librosa
import numpy as np
import pytest
import torch
import torchaudio
from torchaudio import transforms

from tests import formulas
from tests.support import babble, close
from torchcep import compat

pytestmark = pytest.mark.filterwarnings("ignore:.*(empty|all zero)")
AUDIO = babble(2, 4000)
HTK = {"TARGETKIND": "MFCC", "TARGETRATE": 1e5}


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [(getattr(compat.torchaudio, name), getattr(transforms, name)) for name in ("MelSpectrogram", "MFCC", "LFCC")]
    + [(getattr(compat.kaldi, name), getattr(torchaudio.compliance.kaldi, name)) for name in ("fbank", "mfcc")],
)
def test_arguments_come_in_the_same_order_with_the_same_defaults(ours, theirs):
    found, expected = ([(p.name, p.default) for p in inspect.signature(f).parameters.values()] for f in (ours, theirs))
    assert found[: len(expected)] == expected


def test_kaldi_takes_positional_options_and_gives_nothing_below_min_duration():
    close(compat.kaldi.fbank(AUDIO, 0.42, 1), torchaudio.compliance.kaldi.fbank(AUDIO, 0.42, 1))
    assert compat.kaldi.mfcc(AUDIO, min_duration=1.0).shape == (0,)
    assert not torch.equal(compat.kaldi.fbank(AUDIO, dither=1.0), compat.kaldi.fbank(AUDIO, dither=1.0))


@pytest.mark.parametrize("scale", [1.0, 32768.0])
def test_kaldis_dither_is_in_the_units_of_the_scaled_samples(scale):
    silence, options = torch.zeros(1, 160_000), {"dither": 2.0, "use_log_fbank": False}
    ours, theirs = (
        compat.kaldi.fbank(silence, scale=scale, **options),
        torchaudio.compliance.kaldi.fbank(silence, **options),
    )
    close(ours.mean(0) / theirs.mean(0), torch.ones(23), 0.15)


def test_kaldi_takes_numbers_and_flags_as_funasr_passes_them(tmp_path):
    for samples in range(281, 301):
        options = {"frame_length": torch.tensor(samples) / 16000 * 1000, "use_energy": 0, "snip_edges": 1}
        options["num_mel_bins"] = np.int64(20)
        close(compat.kaldi.fbank(AUDIO, **options), torchaudio.compliance.kaldi.fbank(AUDIO, **options))
    compat.kaldi.Fbank(**options).save(tmp_path / "a")


def test_pad_applies_to_each_item():
    layer = compat.torchaudio.MelSpectrogram(n_mels=40, pad=150)
    alone = transforms.MelSpectrogram(n_mels=40, pad=150)(AUDIO[1, :1750])
    assert layer.output_lengths(1750) == alone.shape[1]
    close(layer(AUDIO, [4000, 1750])[1, :, : alone.shape[1]], alone)


@pytest.mark.parametrize("name", ["MFCC", "LFCC"])
def test_top_db_is_shared_as_in_torchaudio_unless_lengths_set_the_items_apart(name):
    ours, theirs = getattr(compat.torchaudio, name)(), getattr(transforms, name)()
    batch = AUDIO * torch.tensor([[1], [1e-3]])
    for shaped in (batch, batch[None], batch[:, None], torch.stack([batch, 1e-2 * batch])):
        close(ours(shaped), theirs(shaped))
    alone = theirs(batch[1])
    assert not torch.allclose(theirs(batch)[1], alone, atol=0.1)
    close(ours(batch, [batch.shape[1]] * 2)[1], alone)


def test_each_channel_has_its_own_top_db_as_in_librosa_1():
    stereo = (AUDIO * torch.tensor([[1], [1e-3]])).numpy()
    # librosa 0.11, the last for Python 3.11, gives this for one channel at a time.
    alone = np.stack([librosa.feature.mfcc(y=channel, sr=16000) for channel in stereo])
    close(compat.librosa.mfcc(y=stereo, sr=16000), alone)


def test_kaldi_takes_int16_at_its_values():
    samples = (32767 * AUDIO[:1].clamp(-1, 1)).short()
    expected = torchaudio.compliance.kaldi.fbank(samples.float())
    close(compat.kaldi.fbank(samples), expected)
    close(compat.kaldi.Fbank()(samples)[0].T, expected)
    close(compat.kaldi.Fbank(scale=32768)(samples)[0].T, expected)


def test_empty_filters_only_warn():
    with pytest.warns(UserWarning, match="4 of 128 filters are empty"):
        compat.torchaudio.MelSpectrogram()


def test_htk_normalises_energy_and_cepstra_apart():
    raw = compat.htk.HCopy({**HTK, "TARGETKIND": "MFCC_E", "ENORMALISE": "F"})(AUDIO[0]).numpy()
    config = {**HTK, "TARGETKIND": "MFCC_E_Z_D_A", "SILFLOOR": 20, "ACCWINDOW": 1}
    energy = 1 - 0.1 * np.minimum(raw[12].max() - raw[12], np.log(100))
    static = np.vstack([raw[:12] - raw[:12].mean(1, keepdims=True), energy])
    first = formulas.deltas(static)
    close(compat.htk.HCopy(config)(AUDIO[0]), np.vstack([static, first, formulas.difference(first, 1) / 2]), 1e-5)


def test_an_hcopy_file_with_prefixes_comments_and_a_byte_order_mark(tmp_path):
    (tmp_path / "a.conf").write_text(
        "# note\r\nHPARM: targetkind = 'FBANK_D' # why\r\n\r\nTARGETRATE=1e5\r\n", "utf-16"
    )
    assert compat.htk.from_config(tmp_path / "a.conf").n_features == 40


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: compat.torchaudio.MelSpectrogram(pad_mode="circular"), "pad_mode"),
        (lambda: compat.torchaudio.MelSpectrogram(power=None), "power"),
        (lambda: compat.torchaudio.MelSpectrogram(pad=3).stream(), "pad"),
        (lambda: compat.torchaudio.MFCC(dct_type=3), "dct_type"),
        (lambda: compat.torchaudio.MFCC(melkwargs={"hop": 3}), "hop"),
        (lambda: compat.torchaudio.LFCC(speckwargs={"onesided": False}), "onesided"),
        (lambda: compat.librosa.mfcc(S=np.ones((3, 3))), "S="),
        (lambda: compat.librosa.mfcc(y=AUDIO, dct_type=1), "dct_type"),
        (lambda: compat.librosa.melspectrogram(y=AUDIO, dtype=np.float64), "dtype"),
        (lambda: compat.librosa.melspectrogram(y=AUDIO, pad_mode="edge"), "pad_mode"),
        (lambda: compat.kaldi.fbank(AUDIO, num_ceps=3), "num_ceps"),
        (lambda: compat.kaldi.fbank(AUDIO, channel=2), "channel"),
        (lambda: compat.kaldi.fbank(AUDIO.T), r"\(channels, samples\)"),
        (lambda: compat.kaldi.Fbank(channel=0), "channel"),
        (lambda: compat.kaldi.MFCC(vtln_warp=0.9, vtln_low=10), "vtln_low"),
        (lambda: compat.htk.HCopy({**HTK, "TARGETKIND": "PLP_0", "LPCORDER": 12}), "TARGETKIND.*PLP is not offered"),
        (lambda: compat.htk.HCopy({**HTK, "TARGETKIND": "MFCC_E_N_D"}), "TARGETKIND"),
        (lambda: compat.htk.HCopy({**HTK, "WARPFREQ": 1.1}), "WARPFREQ"),
        (lambda: compat.htk.HCopy({**HTK, "NUMCHAN": 3}), "Did you mean 'NUMCHANS'"),
        (lambda: compat.htk.HCopy({"TARGETKIND": "MFCC"}), "TARGETRATE"),
        (lambda: compat.nemo.FilterbankFeatures(exact_pad=True), "exact_pad"),
        (lambda: compat.nemo.FilterbankFeatures(frame_splicing=3), "frame_splicing"),
        (lambda: compat.nemo.FilterbankFeatures(normalize="per_featur"), "Did you mean 'per_feature'"),
        (lambda: compat.nemo.FilterbankFeatures(log_zero_guard_value="tiny"), "log_zero_guard_value"),
        (lambda: compat.nemo.AudioToMelSpectrogramPreprocessor(nb_augmentation_prob=0.5), "nb_augmentation_prob"),
        (lambda: compat.nemo.AudioToMelSpectrogramPreprocessor(n_window_size=400), "n_window_size"),
        (lambda: compat.nemo.AudioToMelSpectrogramPreprocessor(feature=80), "Did you mean 'features'"),
        (lambda: compat.nemo.FilterbankFeatures().stream(), "cannot stream"),
        (lambda: compat.speechbrain.Fbank(filter_shape="gaussian"), "filter_shape"),
        (lambda: compat.speechbrain.Fbank(requires_grad=True), "learn_edges"),
        (lambda: compat.speechbrain.Fbank()(AUDIO, torch.tensor([1.0, 0.5])), "not fractions"),
        (lambda: compat.speechbrain.Fbank()(torch.zeros(2, 4000, 2)), r"\(samples, channels\)"),
        (lambda: compat.hifigan.LogMel(learn_edge=True), "Did you mean 'learn_edges'"),
        (lambda: compat.torchaudio.MelSpectrogram(learn_gamma=True), "learn_gamma"),
        (lambda: compat.librosa.MelSpectrogram(norm=2, learn_edges=True), "norm"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(call, name):
    with pytest.raises((ValueError, TypeError), match=name):
        call()

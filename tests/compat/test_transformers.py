"""Each layer against its extractor: the whole model input, padding included."""

import warnings

import numpy as np
import pytest
import torch
import transformers

import torchcep
from torchcep import compat
from torchcep.export import to_onnx

pytestmark = pytest.mark.filterwarnings("ignore:.*(empty|all zero)")
CASES = [
    ("Whisper", {}),
    ("Whisper", {"feature_size": 128, "chunk_length": 1, "hop_length": 100, "n_fft": 512, "padding_value": 0.25}),
    ("Whisper", {"chunk_length": 2}),
    ("Qwen3ASR", {"chunk_length": 5, "feature_size": 40}),
    ("Parakeet", {}),
    ("Parakeet", {"feature_size": 128, "preemphasis": None}),
    ("Parakeet", {"sampling_rate": 8000, "feature_size": 40, "n_fft": 256, "win_length": 201, "hop_length": 80}),
    ("SeamlessM4T", {}),
    ("SeamlessM4T", {"num_mel_bins": 40, "stride": 3, "padding_value": 1.0, "sampling_rate": 8000}),
    ("AST", {}),
    ("AST", {"num_mel_bins": 64, "max_length": 100, "mean": 1.0, "std": 2.0, "sampling_rate": 8000}),
    ("AST", {"num_mel_bins": 40, "do_normalize": False, "max_length": 300}),
    ("Speech2Text", {}),
    ("Speech2Text", {"num_mel_bins": 40, "feature_size": 40, "normalize_vars": False, "padding_value": -2.0}),
    ("Speech2Text", {"num_mel_bins": 24, "feature_size": 24, "do_ceptral_normalize": False}),
    ("Clap", {}),
    ("Clap", {"truncation": "rand_trunc", "padding": "repeat", "max_length_s": 1, "frequency_min": 50}),
    (
        "Clap",
        {"truncation": "rand_trunc", "padding": "pad", "max_length_s": 2, "sampling_rate": 32000, "hop_length": 320},
    ),
    ("Gemma3nAudio", {}),
    (
        "Gemma3nAudio",
        {"preemphasis_htk_flavor": False, "fft_overdrive": False, "input_scale_factor": 4.0, "feature_size": 64},
    ),
    ("Gemma3nAudio", {"preemphasis": 0.0, "feature_size": 3, "per_bin_mean": [1, 2, 3], "per_bin_stddev": [2, 3, 4]}),
    ("Gemma4Audio", {}),
    ("Gemma4Audio", {"preemphasis": 0.9, "preemphasis_htk_flavor": False, "feature_size": 40}),
    ("Gemma4Audio", {"preemphasis": 0.9, "fft_overdrive": True, "padding_value": 0.5}),
    ("Lasr", {}),
    ("Lasr", {"feature_size": 40, "hop_length": 100, "padding_value": 0.1}),
    ("NemotronAsrStreaming", {}),
    ("Phi4Multimodal", {}),
    ("Phi4Multimodal", {"feature_size": 40, "mel_min_frequency": 60, "mel_max_frequency": 5000, "hop_length": 100}),
]


def extractor_of(name, **settings):
    return getattr(transformers, f"{name}FeatureExtractor")(**settings)


def model_input(extractor, clips):
    """The features, and the number of frames that their mask marks, where there is one."""
    name = type(extractor).__name__
    options = (
        {"padding": True}
        if "Speech2Text" in name
        else {"return_attention_mask": True}
        if name[:4] in ("Whis", "Qwen", "Lasr")
        else {}
    )
    arrays = [clip.numpy() for clip in clips]
    inputs = extractor(arrays, sampling_rate=extractor.sampling_rate, return_tensors="pt", **options)
    masks = [value.sum(-1) for key, value in inputs.items() if key.endswith("mask")]
    return inputs[extractor.model_input_names[0]], masks[0] if masks else None


@pytest.mark.parametrize(("name", "settings"), CASES, ids=str)
def test_the_model_input_alone_and_in_a_padded_batch(name, settings, clips, batch, agree):
    extractor = extractor_of(name, **settings)
    layer, unit, limit = (
        compat.transformers.from_extractor(extractor),
        *(("dB", 1e-2) if name == "Clap" else ("log", 1e-3)),
    )
    for given, (waveforms, lengths) in ((clips, batch), (clips[:1], (clips[0][None], None))):
        expected, marked = model_input(extractor, given)
        # With gradients, plain PyTorch pads and normalises; without, the native loops do.
        for needs_gradient in (False, True):
            features = layer(waveforms.clone().requires_grad_(needs_gradient), lengths)
            agree(f"transformers {name}, {unit}", features, expected, limit)
            assert features.is_contiguous() and features.dtype == torch.float32
        if marked is not None:
            assert layer.output_lengths([len(clip) for clip in given]).tolist() == marked.tolist()


def test_gemma_cuts_audio_to_30_seconds(speech, agree):
    extractor, audio = extractor_of("Gemma3nAudio", feature_size=20), speech.repeat(9)[:500_000]
    ours = compat.transformers.from_extractor(extractor)(audio[None])
    agree("transformers Gemma3nAudio, log", ours, model_input(extractor, [audio])[0], 1e-3)


def test_a_saved_extractor_a_processor_and_a_subclass_are_read(tmp_path):
    class Named(transformers.WhisperFeatureExtractor):
        def describe(self):
            return "only adds"

    class Processor:
        feature_extractor = Named(feature_size=128)

    extractor_of("Phi4Multimodal", feature_size=40).save_pretrained(tmp_path)
    loaded = transformers.AutoFeatureExtractor.from_pretrained(tmp_path)
    assert [compat.transformers.from_extractor(each).n_features for each in (loaded, Processor())] == [40, 128]


class OwnCall(transformers.WhisperFeatureExtractor):
    def _torch_extract_fbank_features(self, waveform, device="cpu"):
        return waveform


def with_attribute(name, **attributes):
    extractor = extractor_of(name)
    vars(extractor).update(attributes)
    return extractor


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (transformers.Wav2Vec2FeatureExtractor, "Wav2Vec2FeatureExtractor is not an extractor that we know"),
        (OwnCall, "overrides _torch_extract_fbank_features"),
        (lambda: extractor_of("Whisper", padding_side="left"), "padding_side"),
        (lambda: extractor_of("Speech2Text", normalize_means=False), "normalize_means"),
        (lambda: extractor_of("Phi4Multimodal", audio_feat_stride=2), "audio_feat_stride"),
        (lambda: with_attribute("Whisper", feature_size=128), "mel_filters"),
        (lambda: with_attribute("Gemma3nAudio", window=np.ones(512)), "window"),
    ],
)
def test_what_we_cannot_honour_is_refused_by_name(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        compat.transformers.from_extractor(make())


def test_clap_refuses_to_take_random_parts_of_a_long_clip():
    layer = compat.transformers.from_extractor(extractor_of("Clap", max_length_s=1))
    assert layer(torch.zeros(1, 50_000), [48_000]).shape == (1, 4, 101, 64)
    with pytest.raises(ValueError, match="truncation='fusion'"):
        layer(torch.zeros(1, 50_000))


def test_whisper_warns_of_a_cut_and_takes_long_audio_on_request(speech, agree):
    extractor, audio = extractor_of("Whisper", chunk_length=1), speech[None, :40_123]
    layer, whole = compat.transformers.from_extractor(extractor), {"truncation": False, "padding": "longest"}
    with pytest.warns(UserWarning, match="cut to its first 1 s.*truncation=False"):
        assert layer(audio).shape == (1, 80, 100)
    with warnings.catch_warnings(action="error"):
        layer(audio, [16000]), layer(audio, truncation=True)
        expected = extractor(audio.numpy(), sampling_rate=layer.sampling_rate, return_tensors="pt", **whole)
        agree("transformers Whisper, log", layer(audio, **whole), expected.input_features, 1e-3)


def test_whispers_features_can_be_heard(speech):
    layer = compat.transformers.from_extractor(extractor_of("Whisper", chunk_length=1))
    features = layer(speech[None, 8000:24000])
    assert (layer(torchcep.to_audio(layer, features, iterations=20)) - features).abs().mean() < 0.03


@pytest.mark.exhaustive
def test_whispers_layer_exports(tmp_path):
    layer = compat.transformers.from_extractor(extractor_of("Whisper", chunk_length=5))
    assert to_onnx(layer, tmp_path / "a.onnx") < 1e-3


@pytest.mark.parametrize("samples", [8000, 8160])
def test_granite_gives_pairs_of_frames_and_its_projectors_tokens(samples, speech, agree):
    stock, clips = extractor_of("GraniteSpeech"), [speech[None, 3000 : 3000 + samples], speech[None, 5000:9000]]
    found, expected = compat.transformers.replace_extractor(extractor_of("GraniteSpeech"))(clips), stock(clips)
    agree("transformers GraniteSpeech, log", found["input_features"], expected["input_features"], 1e-3)
    assert found["audio_embed_sizes"] == expected["audio_embed_sizes"]
    assert torch.equal(found["input_features_mask"], expected["input_features_mask"])

"""The extractor that `replace_extractor` makes, against the stock one."""

import copy
import json
import pickle

import numpy as np
import pytest
import torch
import transformers

from tests.support import babble, moved
from torchcep import stages
from torchcep.compat.transformers import load, replace_extractor

pytestmark = pytest.mark.filterwarnings("ignore:.*(empty|all zero)")
CLIPS = [babble(size, seed=size).numpy() for size in (20_037, 7000, 16_000)]
SHORT, MASK = {"chunk_length": 1}, {"return_attention_mask": True}
CALLS = [
    ("Whisper", SHORT, {}),
    ("Whisper", SHORT, {"truncation": False, "padding": "longest", **MASK}),
    ("Whisper", SHORT, {"padding": True, "do_normalize": True, **MASK}),
    ("Whisper", SHORT, {"truncation": False, "padding": True, "pad_to_multiple_of": 16000, **MASK}),
    ("Whisper", SHORT, {"max_length": 9001, "return_tensors": "pt", **MASK}),
    ("Qwen3ASR", {"chunk_length": 2}, MASK),
    ("Qwen3ASR", {}, {"padding": True, "n_window": 7, **MASK}),
    ("VoxtralRealtime", {}, {"return_tensors": "pt", **MASK}),
    ("VoxtralRealtime", {"global_log_mel_max": 4.0}, {"center": False, "return_tensors": "np", **MASK}),
    *(
        (name, {}, {"return_tensors": "pt"})
        for name in ("Parakeet", "SeamlessM4T", "AST", "Gemma3nAudio", "Phi4Multimodal")
    ),
    ("Speech2Text", {}, {"padding": True}),
    ("Clap", {"max_length_s": 1}, {"return_tensors": "np"}),
]


def stock(name="Whisper", **settings):
    return getattr(transformers, f"{name}FeatureExtractor")(**settings)


@pytest.mark.parametrize(("name", "settings", "options"), CALLS, ids=str)
def test_it_gives_all_that_the_stock_call_gives_and_never_makes_that_call(name, settings, options, monkeypatch):
    theirs = stock(name, **settings)
    ours, options = replace_extractor(theirs), {"sampling_rate": theirs.sampling_rate, **options}
    assert isinstance(ours, type(theirs)) and ours.to_dict().keys() == theirs.to_dict().keys()
    for given in (CLIPS, CLIPS[1], CLIPS[2][None].astype(np.float64)):
        np.random.seed(0)
        expected = theirs(given, **options)
        with monkeypatch.context() as patch:
            patch.setattr(type(theirs), "pad", None)
            np.random.seed(0)
            found = ours(given, **options)
        assert found.keys() == expected.keys()
        for key, value in expected.items():
            assert options.get("return_tensors") is None or found[key].dtype == value.dtype, key
            np.testing.assert_allclose(found[key], value, rtol=0, atol=1e-2 if name == "Clap" else 1e-3, err_msg=key)


def test_an_option_that_only_the_stock_call_has_goes_there_unless_the_features_would_differ():
    options = {"sampling_rate": 16000, "do_normalize_per_mel_bins": False}
    found, expected = (
        each(CLIPS, **options) for each in (replace_extractor(stock("SeamlessM4T")), stock("SeamlessM4T"))
    )
    assert np.array_equal(found.input_features, expected.input_features)
    with pytest.raises(ValueError, match="Only the stock extractor takes do_normalize_per_mel_bins=False"):
        replace_extractor(stock("SeamlessM4T"), learn_edges=True)(CLIPS, **options)
    with pytest.raises(ValueError, match="8000 Hz"):
        replace_extractor(stock())(CLIPS, sampling_rate=8000)


def features(extractor):
    return extractor(CLIPS, sampling_rate=16000).input_features


def test_stock_features_are_saved_as_the_stock_extractor_and_augmentation_waits_for_training_mode(tmp_path):
    ours = replace_extractor(stock(**SHORT), degrade={"noise": 1}, stages=[stages.SpecAugment()])
    ours.save_pretrained(tmp_path)
    loaded = transformers.AutoFeatureExtractor.from_pretrained(tmp_path)
    assert type(loaded) is transformers.WhisperFeatureExtractor and np.allclose(
        features(loaded), features(ours), atol=1e-3
    )
    ours.layer.train()
    assert not np.allclose(features(loaded), features(ours), atol=0.1)


def test_learned_features_are_copied_pickled_and_loaded_or_else_loading_fails(tmp_path):
    ours = replace_extractor(stock(**SHORT), learn_edges=True, learn_gamma=True)
    moved(ours.layer)
    assert not np.allclose(features(ours), features(stock(**SHORT)), atol=0.01)
    ours.save_pretrained(tmp_path)
    loaded = (load(transformers.WhisperFeatureExtractor, tmp_path), type(ours).from_pretrained(tmp_path))
    for twin in (copy.deepcopy(ours), pickle.loads(pickle.dumps(ours)), *loaded):
        assert np.array_equal(features(twin), features(ours)) and twin.layer is not ours.layer
    with pytest.raises(AttributeError):
        transformers.WhisperFeatureExtractor.from_pretrained(tmp_path)
    saved = json.loads((path := tmp_path / "preprocessor_config.json").read_text())
    saved["torchcep"]["format_version"] = 3
    path.write_text(json.dumps(saved))
    with pytest.raises(ValueError, match="newer torchcep"):
        load(transformers.WhisperFeatureExtractor, tmp_path)


def test_the_holder_is_changed_and_the_given_extractor_is_not():
    class Processor:
        feature_extractor = given = stock()

    processor = Processor()
    assert replace_extractor(processor) is processor and isinstance(processor.feature_extractor.layer, torch.nn.Module)
    assert type(Processor.given) is transformers.WhisperFeatureExtractor


@pytest.mark.parametrize(("name", "value"), [("n_samples", 8000), ("padding_side", "left"), ("padding_value", 0.5)])
def test_a_setting_that_the_layer_would_ignore_is_refused(name, value):
    with pytest.raises(AttributeError, match=name):
        setattr(replace_extractor(stock(**SHORT)), name, value)

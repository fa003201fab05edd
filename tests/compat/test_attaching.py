"""A front-end inside a small Whisper with random weights; and inside the real one, where the hub answers."""

import copy
import pickle
import re

import huggingface_hub
import numpy as np
import peft
import pytest
import soundfile
import torch
import transformers
from transformers import WhisperForConditionalGeneration as Whisper

from tests.support import ROOT, babble, close, moved, python, sampled
from torchcep.compat.transformers import Collator, attach, load, replace_extractor

ROWS = [
    {"input_values": babble(size).numpy(), "labels": [1, 5, 6, 7][:count]} for size, count in ((9000, 4), (5000, 3))
]
LEARNING = {"learn_edges": True, "learn_gamma": True}


def extractor():
    return transformers.WhisperFeatureExtractor(feature_size=20, chunk_length=1)


def small():
    torch.manual_seed(0)
    sizes = {
        f"{part}_{name}": size
        for part in ("encoder", "decoder")
        for name, size in (("layers", 1), ("attention_heads", 1), ("ffn_dim", 8))
    }
    tokens = {"pad_token_id": 0, "bos_token_id": 1, "eos_token_id": 2, "decoder_start_token_id": 1}
    config = transformers.WhisperConfig(
        vocab_size=12, num_mel_bins=20, d_model=8, max_source_positions=50, max_target_positions=12, init_std=0.5,
        suppress_tokens=None, begin_suppress_tokens=None, **sizes, **tokens,
    )  # fmt: skip
    return Whisper(config).eval()


def logits(model):
    return model.eval()(**Collator(model)(ROWS)).logits


def lora():
    return peft.LoraConfig(target_modules=["q_proj"], r=2)


def train(model, folder, **settings):
    arguments = transformers.TrainingArguments(
        folder,
        max_steps=2,
        learning_rate=0.05,
        use_cpu=True,
        report_to=[],
        save_strategy="no",
        disable_tqdm=True,
        **settings,
    )
    transformers.Trainer(model, arguments, Collator(model), train_dataset=ROWS).train()


def test_audio_gives_what_the_stock_features_give_and_features_still_serve():
    model, batch = attach(small(), extractor(), **LEARNING, degrade={"noise": 1}), Collator(small())(ROWS)
    assert batch["labels"].tolist() == [[5, 6, 7], [5, 6, -100]] and batch["attention_mask"].sum(1).tolist() == [
        9000,
        5000,
    ]
    features = extractor()(
        [row["input_values"] for row in ROWS], sampling_rate=16000, return_tensors="pt"
    ).input_features
    expected = small()(features, labels=batch["labels"]).logits
    close(logits(model), expected, 1e-3)
    assert torch.equal(model(features, labels=batch["labels"]).logits, expected)
    assert not torch.allclose(model.train()(**batch).logits, expected, atol=1e-2)
    audio = batch["input_values"].masked_fill(batch["attention_mask"] == 0, 0.5)
    tokens = small().generate(features, max_new_tokens=8)
    assert torch.equal(
        model.generate(input_values=audio, attention_mask=batch["attention_mask"], max_new_tokens=8), tokens
    )
    assert torch.equal(model.generate(audio[:1], max_new_tokens=8), small().generate(features[:1], max_new_tokens=8))
    assert model.frontend.training


@pytest.mark.parametrize("reentrant", [None, True, False])
def test_it_learns_under_the_trainer_and_travels_with_the_model(reentrant, tmp_path):
    model = attach(small(), extractor(), **LEARNING, degrade=True)
    checkpointing = {"gradient_checkpointing": True, "gradient_checkpointing_kwargs": {"use_reentrant": reentrant}}
    train(model, tmp_path, **({} if reentrant is None else checkpointing))
    assert all(parameter.any() for parameter in model.frontend.parameters())
    model.save_pretrained(tmp_path)
    twins = [load(Whisper, tmp_path), type(model).from_pretrained(tmp_path), copy.deepcopy(model)]
    if reentrant is None:
        twins.append(pickle.loads(pickle.dumps(model)))
    for twin in twins:
        assert torch.equal(logits(twin), logits(model)) and twin.config.model_type == "whisper"
        assert twin.frontend_extractor.layer is twin.frontend is not model.frontend


def test_a_stock_loader_fails_even_beside_a_stock_extractor_unless_the_features_are_stock(tmp_path):
    attach(small(), extractor(), **LEARNING).save_pretrained(tmp_path / "learned")
    with pytest.raises(AttributeError):
        transformers.WhisperFeatureExtractor.from_pretrained(tmp_path / "learned")
    extractor().save_pretrained(tmp_path / "learned")
    with pytest.raises(ValueError, match=r"torchcep\.compat\.transformers\.load"):
        transformers.AutoModelForSpeechSeq2Seq.from_pretrained(tmp_path / "learned")
    attach(small(), extractor(), degrade=True).save_pretrained(tmp_path / "augmented")
    assert type(transformers.AutoModelForSpeechSeq2Seq.from_pretrained(tmp_path / "augmented")) is Whisper


@pytest.mark.parametrize("attaches_first", [True, False])
def test_it_learns_under_lora_and_is_saved_with_the_adapter(attaches_first, tmp_path):
    small().save_pretrained(tmp_path / "base")
    model = Whisper.from_pretrained(tmp_path / "base")
    if attaches_first:
        model = peft.get_peft_model(attach(model, extractor(), **LEARNING, degrade=True), lora())
    else:
        model = attach(peft.get_peft_model(model, lora()), extractor(), **LEARNING, degrade=True)
    train(model, tmp_path, gradient_checkpointing=True)
    assert all(parameter.any() for parameter in model.frontend_extractor.layer.parameters())
    model.save_pretrained(tmp_path / "adapter")
    by_hand = peft.PeftModel.from_pretrained(attach(small(), extractor(), **LEARNING), tmp_path / "adapter")
    model.frontend_extractor.save_pretrained(tmp_path / "adapter")
    expected = logits(model)
    assert torch.equal(logits(by_hand), expected) and torch.equal(logits(load(Whisper, tmp_path / "adapter")), expected)
    with pytest.raises(OSError, match="load it with torchcep"):
        Whisper.from_pretrained(tmp_path / "adapter")
    with pytest.raises(RuntimeError, match="size mismatch"):
        peft.PeftModel.from_pretrained(small(), tmp_path / "adapter")
    with pytest.raises(ValueError, match="other options"):
        peft.PeftModel.from_pretrained(attach(small(), extractor(), learn_edges=True), tmp_path / "adapter")
    with model.disable_adapter():
        close(logits(model), logits(attach(small(), extractor())), 1e-3)
    model.merge_and_unload().save_pretrained(tmp_path / "merged")
    close(logits(load(Whisper, tmp_path / "merged")), expected, 1e-3)


def test_each_adapter_has_a_front_end_of_its_own(tmp_path):
    model = peft.get_peft_model(attach(small(), extractor(), **LEARNING), lora(), "first")
    model.add_adapter("second", lora())
    model.set_adapter("second")
    train(model, tmp_path)
    learned = {
        name: [bool(each.any()) for each in layer.parameters()]
        for name, layer in model.frontend.modules_to_save.items()
    }
    assert learned == {"first": [False, False], "second": [True, True]}


def test_the_saved_front_end_is_that_of_the_given_state(tmp_path):
    model, average = attach(small(), extractor(), **LEARNING), attach(small(), extractor(), **LEARNING)
    moved(average.frontend)
    model.save_pretrained(tmp_path, state_dict=average.state_dict())
    assert torch.equal(logits(load(Whisper, tmp_path)), logits(average))
    assert torch.equal(load(transformers.WhisperFeatureExtractor, tmp_path).layer.edges, average.frontend.edges)


def test_a_replica_runs_its_own_layer():
    model = attach(small(), extractor(), **LEARNING)
    replica, expected = copy.copy(model), logits(model)
    replica._modules = {**model._modules, "frontend": moved(copy.deepcopy(model.frontend))}
    assert not torch.allclose(logits(replica), expected, atol=1e-3) and torch.equal(logits(model), expected)


def test_an_offloaded_model_takes_audio(tmp_path):
    small().save_pretrained(tmp_path)
    places = {"model.encoder": "disk", "model.decoder": "cpu", "proj_out": "cpu"}
    model = Whisper.from_pretrained(tmp_path, device_map=places, offload_folder=tmp_path / "offloaded")
    close(logits(attach(model, extractor())), logits(attach(small(), extractor())))


def test_the_collator_scales_int16_and_pads_the_models_other_columns():
    samples, tokens = np.array([16384, -32768], np.int16), [[1, 5, 6], [1]]
    batch = Collator(small())(
        [{"input_values": each, "decoder_input_ids": ids} for each, ids in zip((samples, [8192]), tokens, strict=True)]
    )
    assert batch["input_values"].tolist() == [[0.5, -1], [0.25, 0]]
    assert batch["decoder_input_ids"].tolist() == [[1, 5, 6], [1, 0, 0]]


def test_a_classifier_whose_features_are_called_input_values_takes_audio_too():
    sizes = {"num_mel_bins": 32, "max_length": 40}
    config = transformers.ASTConfig(
        hidden_size=8, num_hidden_layers=1, num_attention_heads=1, intermediate_size=8, **sizes
    )
    model, theirs = transformers.ASTForAudioClassification(config).eval(), transformers.ASTFeatureExtractor(**sizes)
    features = theirs([row["input_values"] for row in ROWS], sampling_rate=16000, return_tensors="pt")
    expected = model(**features, labels=torch.tensor([0, 1])).loss
    batch = Collator()([{**row, "labels": number} for number, row in enumerate(ROWS)])
    close(attach(model, theirs)(**batch).loss, expected, 1e-3)


def test_what_cannot_work_is_refused_with_the_cause(tmp_path):
    model, audio = moved(attach(small(), extractor(), learn_edges=True)), torch.zeros(1, 4)
    model.save_pretrained(tmp_path)
    for attempt, message in (
        (lambda: attach(model, extractor()), "has a frontend already"),
        (lambda: attach(small(), transformers.ASTFeatureExtractor()), "takes input_features as its main input"),
        (lambda: Whisper.from_pretrained(tmp_path), "load it with torchcep"),
        (lambda: model(input_values=torch.zeros(1, 16001), labels=torch.tensor([[5]])), "cut off"),
        (lambda: Collator(model)([{**ROWS[0], "sampling_rate": 8000}]), "8000 Hz"),
        (lambda: model.add_adapter(lora()), "get_peft_model"),
        (lambda: model(input_values=audio, attention_mask=torch.ones(1, 100)), "must mark samples"),
        (lambda: model(input_values=audio, attention_mask=torch.tensor([[0, 1, 1, 1]])), "Pad each item at its end"),
        (lambda: Collator()([{"audio": audio}]), "'input_values'"),
    ):
        with pytest.raises(ValueError, match=message):
            attempt()


@pytest.fixture(scope="module")
def pretrained():
    name = "openai/whisper-tiny"
    try:
        huggingface_hub.hf_hub_download(name, "config.json")
    except OSError as error:
        pytest.skip(f"the hub cannot be reached: {error}")
    return name


@pytest.fixture(scope="module")
def sentences(data):
    return [soundfile.read(path, dtype="float32")[0] for path in sorted(data.glob("librispeech/dev/*/*/*.opus"))[:14]]


@pytest.mark.exhaustive
def test_a_pipeline_gives_the_same_transcripts_for_a_batch_and_for_two_minutes(pretrained, sentences):
    def transcripts():
        batch = recognize([clip[:80_000] for clip in sentences[:3]], batch_size=3, generate_kwargs=greedy)
        return [result["text"] for result in (*batch, recognize(long, return_timestamps=True, generate_kwargs=greedy))]

    recognize, long = (
        transformers.pipeline("automatic-speech-recognition", pretrained),
        np.concatenate(sentences)[: 120 * 16000],
    )
    greedy, calls = {"num_beams": 1}, []
    expected = transcripts()
    replace_extractor(recognize).feature_extractor.layer.register_forward_hook(lambda *_: calls.append(1))
    assert transcripts() == expected and len(calls) == 4 and len(expected[-1].split()) > 200


@pytest.mark.exhaustive
@pytest.mark.parametrize("options", sampled(["--batch-size=1", "--lora"], "--lora"))
def test_the_example_gives_the_same_transcripts_in_a_new_process(pretrained, data, options, tmp_path):
    example, folders = ROOT / "examples/finetune_whisper.py", (data / "librispeech/dev", tmp_path)
    trained = python(example, *folders, "--steps=1", "--batch-size=1", f"--noises={data / 'noise/cafe'}", options)
    heard, again = (
        re.findall(r"^Heard: (.{20,})", text, re.MULTILINE) for text in (trained, python(example, *folders, "--load"))
    )
    assert len(heard) == 2 and heard == again
    stock = f"import transformers; transformers.pipeline('automatic-speech-recognition', {str(tmp_path)!r})"
    with pytest.raises(AssertionError, match="load it with torchcep"):
        python("-c", stock)

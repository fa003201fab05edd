"""Word errors of Whisper after fine-tuning on clean speech, with `Degrade`, or with recordings on the waveform.

The learning rate is the one that suits the recordings best on the validation part. Each model and each result is
written to --out as it comes, and a repeated command goes on from there.
"""

import argparse
import itertools
from pathlib import Path

import numpy as np
import torch
from transformers import WhisperForConditionalGeneration, WhisperProcessor, get_linear_schedule_with_warmup

from torchcep.compat.transformers import Collator, attach
from torchcep.training.bench.conditions import Augmenter
from torchcep.training.bench.degradations import add_noise, reverberate
from torchcep.training.bench.evaluation import word_errors
from torchcep.training.config import load_config
from torchcep.training.runs.dataset import Data
from torchcep.training.runs.run_folder import read_json, write_json

RATE, WINDOW_SECONDS, BATCH, MOST_TOKENS = 16000, 30, 2, 160
# Whether there is a room, and the SNR.
CONDITIONS = {"Clean": (False, None), "10 dB": (False, 10), "0 dB": (False, 0), "Room and 10 dB": (True, 10)}
WAYS = ("not at all", "clean speech", "degrade", "recordings")


def windows_of(clips):
    """Joins each speaker's clips into as few windows as hold them, since Whisper knows only whole windows."""
    windows = []
    for _, indices in itertools.groupby(range(len(clips)), lambda index: clips.utterances[index].speaker):
        packed = []
        for index in sorted(indices, key=lambda index: -clips.seconds[index]):
            fitting = (each for each in packed if clips.seconds[[*each, index]].sum() <= WINDOW_SECONDS)
            if (window := next(fitting, None)) is not None:
                window.append(index)
            elif clips.seconds[index] <= WINDOW_SECONDS:
                packed.append([index])
        windows += packed
    return windows


def read(clips, window):
    text = " ".join(clips.utterances[index].text for index in window)
    return np.concatenate([clips.read(index) for index in window]), text.lower()


def fine_tune(model, tokenizer, clips, augment, steps, learning_rate):
    windows, rng = windows_of(clips), np.random.default_rng(0)
    order = np.resize(rng.permutation(len(windows)), (steps, BATCH))
    optimizer = torch.optim.AdamW(model.train().parameters(), learning_rate, fused=True)
    schedule = get_linear_schedule_with_warmup(optimizer, steps // 10, steps)
    for places in order:
        spoken = [read(clips, windows[place]) for place in places]
        rows = [
            {"input_values": augment(audio, rng), "labels": tokenizer(f" {text}").input_ids} for audio, text in spoken
        ]
        with torch.autocast("cpu"):
            loss = model(**Collator(model)(rows), use_cache=False).loss
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        optimizer.zero_grad()


def error_rate(model, tokenizer, audio, part, conditions):
    """The windows take the conditions, the noises and the rooms in turn."""
    clips, rows, texts = audio.clips[part], [], []
    noises = [noise.test for kind, noise in audio.noises_and_rooms.noises.items() if kind != "white"]
    rooms = list(audio.noises_and_rooms.rooms.values())
    for number, window in enumerate(windows_of(clips)):
        place, condition = divmod(number, len(conditions))
        (speech, text), (has_room, snr) = read(clips, window), conditions[condition]
        if has_room:
            speech = reverberate(speech, rooms[place // len(noises) % len(rooms)])
        if snr is not None:
            speech = add_noise(speech, noises[place % len(noises)], snr, np.random.default_rng(place))
        rows.append({"input_values": speech})
        texts.append(tokenizer.normalize(text))
    with torch.autocast("cpu"):
        tokens = model.eval().generate(**Collator()(rows), language="en", max_new_tokens=MOST_TOKENS)
    heard = map(tokenizer.normalize, tokenizer.batch_decode(tokens, skip_special_tokens=True))
    sizes = [len(text.split()) for text in texts]
    # One window that repeats itself without end would otherwise outweigh all the others.
    return sum(map(min, map(word_errors, texts, heard), sizes)) / sum(sizes)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for folder in ("--data", "--noise", "--rooms", "--training-noise"):
        parser.add_argument(folder, type=Path, required=True)
    parser.add_argument("--model", default="openai/whisper-tiny")
    parser.add_argument("--steps", type=int, default=100)
    parser.add_argument("--rates", type=float, nargs="+", default=[2e-6, 6e-6, 2e-5, 6e-5])
    parser.add_argument("--out", type=Path, default=Path("runs/whisper"))
    arguments = parser.parse_args()

    baseline = load_config("strong_baseline", [f"augment.noise_folder={arguments.training_noise}"])
    audio = Data.open(arguments.data, baseline.split, arguments.noise, arguments.rooms).at(RATE)
    on_waveform = Augmenter(baseline.augment, audio.noises_and_rooms)
    processor = WhisperProcessor.from_pretrained(arguments.model, language="en", task="transcribe")

    def errors(way, rate, part, conditions):
        folder = arguments.out / f"{Path(arguments.model).name}, {arguments.steps} steps at {rate}, {way}"
        if not (scores := folder / f"{part}.json").exists():
            torch.manual_seed(0)
            is_trained = (folder / "model.safetensors").exists()
            model = WhisperForConditionalGeneration.from_pretrained(folder if is_trained else arguments.model)
            attach(model, processor, degrade={"preset": "everyday"} if way == "degrade" else None)
            if way != "not at all" and not is_trained:
                augment = on_waveform if way == "recordings" else lambda speech, rng: speech
                fine_tune(model, processor.tokenizer, audio.clips["train"], augment, arguments.steps, rate)
            model.save_pretrained(folder)
            rates = [error_rate(model, processor.tokenizer, audio, part, each) for each in conditions]
            write_json(scores, {"errors": rates})
        return read_json(scores)["errors"]

    mixed = [list(CONDITIONS.values())]
    validated = {rate: errors("recordings", rate, "validation", mixed)[0] for rate in arguments.rates}
    print("Validation errors at each rate:", ", ".join(f"{rate}: {each:.1%}" for rate, each in validated.items()))
    best, each_alone = min(validated, key=validated.get), [[each] for each in CONDITIONS.values()]
    print(f"| Fine-tuned with | Validation, mixed | {' | '.join(CONDITIONS)} |")
    for way in WAYS:
        rates = errors(way, best, "validation", mixed) + errors(way, best, "test", each_alone)
        print(f"| {way} | {' | '.join(f'{100 * rate:.1f}' for rate in rates)} |", flush=True)


if __name__ == "__main__":
    main()

"""Tuned bands against mel and against learned edges; and the config `leaf` against SpeechBrain's LEAF.

One model of three convolutions trains on each. Errors are the mean over classes, in %, on the test part, which tuning
never sees. The notes need the program fluidsynth and a General MIDI sound font.
"""

import argparse
import statistics
import time
from functools import partial
from pathlib import Path

import torch
import tuning_tasks as tasks
from torch import nn

import torchcep
from torchcep.stages import Root

CHANNELS, BATCH, FRONTEND_RATE = 48, 32, 0.02
TASKS = {
    "notes": lambda given: tasks.notes(given.sound_font),
    "moved": lambda given: tasks.moved_words(given.data, [(0, 4000, 13000)]),
    "split": lambda given: tasks.moved_words(given.data, [(0, 1200, 6000), (1200, 3500, 17000)]),
    "words": lambda given: tasks.words(given.data),
    "sounds": lambda given: tasks.sounds(given.data, 16000 if given.leaf else 44100),
}


def classifier(n_features, n_classes):
    layers = [nn.BatchNorm1d(n_features)]
    for n_in in (n_features, CHANNELS, CHANNELS):
        layers += [nn.Conv1d(n_in, CHANNELS, 5, stride=2, padding=2), nn.BatchNorm1d(CHANNELS), nn.ReLU()]
    return nn.Sequential(*layers, nn.AdaptiveAvgPool1d(1), nn.Flatten(), nn.Linear(CHANNELS, n_classes))


@torch.no_grad()
def in_batches(module, inputs):
    return torch.cat([module(batch) for batch in inputs.split(BATCH)])


def errors_of(frontend, n_features, train, tests, seed, steps, batch=BATCH, frontend_rate=FRONTEND_RATE):
    """Those on each test, and the seconds that a step of training took."""
    torch.manual_seed(seed)
    model, learned = classifier(n_features, int(train.labels.max()) + 1), list(frontend.parameters())
    inputs, first = (train.audio, frontend) if learned else (in_batches(frontend, train.audio), nn.Identity())
    optimizer = torch.optim.AdamW(
        [{"params": model.parameters()}, {"params": learned, "weight_decay": 0}], weight_decay=0.05
    )
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, [0.005, frontend_rate], total_steps=steps)
    started = time.process_time()
    for _ in range(steps):
        chosen = torch.randint(len(inputs), (batch,))
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(first(inputs[chosen])), train.labels[chosen]).backward()
        optimizer.step(), schedule.step()
    seconds, whole = (time.process_time() - started) / steps, nn.Sequential(frontend, model).eval()
    wrong = [(in_batches(whole, test.audio).argmax(1) != test.labels).float() for test in tests]
    labels = tests[0].labels
    return [
        100 * statistics.mean(float(each[labels == label].mean()) for label in labels.unique()) for each in wrong
    ], seconds


def cell(errors):
    return f"{statistics.mean(errors):.1f}" + (f" ± {statistics.stdev(errors):.1f}" if len(errors) > 1 else "")


def tuning_rows(name, task, given):
    """For words and sounds, a second row trains, tunes and tests in noise."""
    settings = [(name, task.train, task.test, None)]
    if name in ("words", "sounds"):
        noises = [torchcep.read_audio(path, task.rate)[0] for path in sorted(given.data.glob("noise/[cs]*/*.ogg"))]
        settings.append((f"{name}, in noise", *(tasks.in_noise(part, noises, (0, 20)) for part in task[1:]), noises))
    for title, train, test, noises in settings:
        for bands in given.bands:
            errors, seconds, moves = {"mel": [], "learned": [], "tuned": []}, [], 0
            for seed in range(given.seeds):
                run = partial(errors_of, n_features=bands, train=train, tests=[test], seed=seed, steps=given.steps)
                options = {"n_mels": bands, "sample_rate": task.rate}
                mel, started = torchcep.FrontEnd(Root(0.1), **options), time.process_time()
                tuned = torchcep.tune(mel, *task.train, noise=noises, seed=seed)
                seconds.append(time.process_time() - started)
                moves += (has_moved := tuned.arguments()["edges"] is not None)
                errors["mel"] += run(mel)[0]
                errors["tuned"] += run(tuned)[0] if has_moved else errors["mel"][-1:]
                if noises is None:
                    errors["learned"] += run(
                        torchcep.FrontEnd(Root(0.1, learn=True, per_band=True), learn_edges=True, **options)
                    )[0]
            cells = " | ".join(cell(each) if each else "" for each in errors.values())
            yield f"| {title} | {bands} | {cells} | {moves} of {given.seeds} | {max(seconds):.0f} |"


class SpeechBrainLeaf(nn.Module):
    def __init__(self):
        from speechbrain.lobes.features import Leaf

        super().__init__()
        self.leaf = Leaf(40, in_channels=1, skip_transpose=True)

    def forward(self, audio):
        return self.leaf(audio[:, None])


def leaf_rows(name, task, given):
    """LEAF's parameters are not offsets, so they learn at a lower rate."""
    contenders = {
        "`leaf`": (partial(torchcep.from_config, "leaf"), FRONTEND_RATE),
        "SpeechBrain's `Leaf`": (SpeechBrainLeaf, 0.001),
    }
    for title, (make, rate) in contenders.items():
        runs = [
            errors_of(make(), 40, task.train, [task.test], seed, given.steps, given.batch, rate)
            for seed in range(given.seeds)
        ]
        errors, seconds = zip(*runs, strict=True)
        yield f"| {name} | {title} | {cell([each[0] for each in errors])} | {1000 * min(seconds):.0f} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds words/, sounds/ and noise/")
    parser.add_argument("--sound-font", default="/usr/share/sounds/sf2/FluidR3_GM.sf2")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--bands", nargs="+", type=int, default=[12, 40])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--leaf", action="store_true", help="compare with LEAF, at 16 kHz, in place of tuning")
    parser.add_argument("--batch", type=int, default=BATCH, help="for --leaf")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    tuning = "| Task | Bands | Mel | Learned | Tuned | It moved | Seconds to tune |"
    print("| Task | Front-end | Errors | ms a step |" if arguments.leaf else tuning)
    for name in arguments.tasks:
        torch.manual_seed(0)
        for row in (leaf_rows if arguments.leaf else tuning_rows)(name, TASKS[name](arguments), arguments):
            print(row, flush=True)

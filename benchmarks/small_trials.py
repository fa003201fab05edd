"""Character errors of many front-ends on read sentences, with a small model: learned against fixed, and simulations.

It is `torchcep compare` on the front-ends below, so a repeated command goes on where it stopped.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from torchcep._checks import choice
from torchcep._files.configs import read_config
from torchcep.training.config import load_config
from torchcep.training.runs.comparison import compare, shared_configs
from torchcep.training.runs.dataset import Data

SHIPPED = ("strong_baseline", "robust_v2", "robust_v3", "robust_v2_streaming", "robust_v3_streaming")
SETTINGS = [
    *("model.layers=5", "model.subsampling=4", "train.epochs=4", "train.frontend_learning_rate=0.02"),
    *("augment.speed=0", "test.channels=[]"),
    # Decay would pull the learned edges and exponents back to their starts.
    "train.weight_decay=0",
]


def bands(count, learn=False):
    stages = [
        "NormalizeGain",
        {"type": "Root", "gamma": 0.15, "per_band": True, "learn": learn, "start": "one"},
        "Normalize",
    ]
    return {"stages": stages, "n_mels": count, "learn_edges": learn, "degrade": {"preset": "everyday"}}


def pcen(learn):
    # The smoother starts at 1, so that must be each band's level.
    stages = [
        {"type": "NormalizeGain", "per_band": True},
        {"type": "NormalizeEnergy", "learn": learn, "start": "one"},
        "Normalize",
    ]
    return bands(40) | {"stages": stages}


def log_mel(preset):
    return {"type": "Fbank", "n_mels": 80, "normalize": "mean_var", "degrade": {"preset": preset}}


def own_frontends(training_noise):
    robust = read_config("robust_v3")["frontend"]
    gain, branches = robust["stages"]
    return {
        **{f"{count}_fixed": bands(count) for count in (6, 12, 16, 40, 80)},
        **{f"{count}_learned": bands(count, learn=True) for count in (6, 12, 16, 40)},
        "pcen_fixed": pcen(learn=False),
        "pcen_learned": pcen(learn=True),
        **{f"log_mel_{preset}": log_mel(preset) for preset in ("harsh", "everyday")},
        "without_gabor": robust | {"stages": [gain, branches | {"branches": branches["branches"][:-1]}]},
        "with_recordings": robust | {"degrade": robust["degrade"] | {"noises": str(training_noise), "recorded": 0.5}},
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for folder in ("--data", "--noise", "--rooms", "--training-noise"):
        parser.add_argument(folder, type=Path, required=True)
    parser.add_argument("settings", nargs="*", metavar="key=value")
    parser.add_argument("--only", nargs="+", metavar="NAME")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path("runs/small_trials"))
    arguments = parser.parse_args()

    settings = [*SETTINGS, f"augment.noise_folder={arguments.training_noise}", *arguments.settings]
    shared = load_config("librispeech", settings)
    configs = shared_configs(SHIPPED, settings, "librispeech")
    configs |= {name: replace(shared, frontend=own) for name, own in own_frontends(arguments.training_noise).items()}
    chosen = {choice("--only", name, configs): configs[name] for name in arguments.only or configs}
    data = Data.open(arguments.data, shared.split, arguments.noise, arguments.rooms)
    compare(chosen, data, arguments.seeds, arguments.out, overwrite=False)


if __name__ == "__main__":
    main()

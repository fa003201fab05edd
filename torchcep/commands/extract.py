"""Write the features of audio files."""

import re
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path

from .._checks import whole_number
from .._notices import counted
from . import help_texts
from .messages import Failures
from .run_options import (
    FRONTEND_HELP,
    INPUT_HELP,
    add_channel_option,
    add_overwrite_option,
    reading_of,
    split_overrides,
)


def _shard(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"(\d+)/([1-9]\d*)", text)) or int(found[1]) > int(found[2]):
        raise ArgumentTypeError(f"{text!r} must be I/N, such as 3/8, with I at most N")
    return int(found[1]), int(found[2])


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("inputs", nargs="+", metavar="INPUT", help=INPUT_HELP)
    parser.add_argument("--frontend", required=True, metavar="NAME_OR_FILE", help=FRONTEND_HELP)
    parser.add_argument("--out", required=True, type=Path, metavar="PATH", help="a folder; for ark, the archive")
    parser.add_argument("--format", choices=("npy", "ark", "htk"), default="npy")
    add_overwrite_option(parser)
    add_channel_option(parser)
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="clips to work on at once (default: 1)")
    meaning = "every Nth clip, for one of N jobs; count I from 0 or from 1, since 0/N and N/N are the same"
    parser.add_argument("--shard", type=_shard, metavar="I/N", help=meaning)
    examples = help_texts.examples(
        "extract clips/ --frontend MFCC --out features/ n_mels=40 deltas=2",
        "extract data/test/wav.scp --frontend kaldi.fbank --format ark --out feats.ark --jobs 8",
        "extract manifest.json --frontend runs/words --out features/ --shard $SLURM_ARRAY_TASK_ID/16",
    )
    parser.epilog = help_texts.epilog(
        "settings are the front-end's options, such as n_mels=40.", help_texts.configs(), examples
    )


def main(arguments: Namespace) -> int:
    from .feature_jobs import Destination, with_own_outputs, write_features
    from .frontend_names import open_frontend
    from .inputs import find_clips

    names, overrides = split_overrides(arguments.inputs)
    places, failures = list(map(Path, names)), Failures(arguments.debug)
    if not places:
        raise ValueError(f"There is no input, only the settings {overrides}.")
    for_rate = open_frontend(arguments.frontend, [each for each in overrides if not each.startswith("corpus.")])
    found = find_clips(
        places, reading_of([each for each in overrides if each.startswith("corpus.")]), arguments.channel, failures
    )
    clips = with_own_outputs(found, arguments.format == "ark", failures)
    if not clips:
        return 1
    if arguments.shard:
        index, count = arguments.shard
        clips = clips[(index - 1) % count :: count]
    destination = Destination(arguments.out, arguments.format, arguments.shard)
    written = write_features(clips, for_rate, destination, whole_number("--jobs", arguments.jobs, 1, 1024), failures)
    print(
        f"Wrote the features of {counted(written, 'file')} to {destination.path}"
        + (f"; {failures.count} failed." if failures.count else ".")
    )
    return int(failures.count > 0)

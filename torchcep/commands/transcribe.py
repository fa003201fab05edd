"""Recognise audio with the model of a finished run."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from .._files.cells import as_cell
from . import help_texts
from .messages import Failures, printable
from .run_options import INPUT_HELP, add_channel_option, reading_of, split_overrides


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="the folder that training wrote")
    parser.add_argument("files", nargs="+", metavar="INPUT", help=INPUT_HELP)
    parser.add_argument("--scores", action="store_true", help="add a column with the confidence, from 0 to 1")
    add_channel_option(parser)
    parser.epilog = help_texts.examples("transcribe runs/words one.wav clips/ data/test/wav.scp manifest.json")


def main(arguments: Namespace) -> int:
    from ..io.audio import joined
    from ..io.segments import Reader
    from ..training.data.batches import padded
    from ..training.models.recognizer import load_recognizer
    from .inputs import find_clips, tell_of_resampling

    places, overrides = split_overrides(arguments.files)
    if not places:
        raise ValueError(f"There is no input, only the settings {overrides}.")
    recognizer, failures = load_recognizer(arguments.run), Failures(arguments.debug)
    rate = recognizer.frontend.sample_rate
    clips = list(find_clips(list(map(Path, places)), reading_of(overrides), arguments.channel, failures))
    reader = Reader((clip.audio for clip in clips), once=True)
    for clip in clips:
        with failures.reporting(clip.key):
            tell_of_resampling(reader.rate(clip.audio)[0], rate)
            ((text, confidence),) = recognizer.recognize(*padded([joined(reader.blocks(clip.audio, rate))]))
            cells = [as_cell(str(clip.key or clip.audio)), as_cell(text), *[f"{confidence:.3f}"] * arguments.scores]
            print(printable("\t".join(cells)))
    return int(failures.count > 0)

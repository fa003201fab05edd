"""Recognise audio files with the model of a finished run."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from ..io.audio import AudioError, Excerpt, read_audio
from .messages import ResamplingNotice, warn


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="the folder that training wrote")
    parser.add_argument("files", nargs="+", type=Path, metavar="FILE")
    parser.add_argument("--channel", type=int, help="the channel to use, from 0 (default: their mean)")


def main(arguments: Namespace) -> int:
    from ..training.data.batches import padded
    from ..training.models.recognizer import load_recognizer

    recognizer, status = load_recognizer(arguments.run), 0
    rate = recognizer.frontend.sample_rate
    notice = ResamplingNotice(rate)
    for path in arguments.files:
        try:
            notice.check(Excerpt(path))
            (text,) = recognizer.transcribe(*padded([read_audio(Excerpt(path), rate, arguments.channel)]))
            print(f"{path}\t{text}")
        except AudioError as error:
            warn(error)
            status = 1
    return status

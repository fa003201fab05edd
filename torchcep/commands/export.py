"""Write a front-end as an ONNX file, after checking the graph."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from . import help_texts
from .run_options import FRONTEND_HELP, split_overrides

# For an HCopy config that names no rate.
_USUAL_RATE = 16000
_MOST_SECONDS = 30


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("words", nargs="+", metavar="FRONTEND", help=f"{FRONTEND_HELP}; then any settings")
    parser.add_argument("--out", required=True, type=Path, metavar="FILE", help="such as frontend.onnx")
    parser.add_argument(
        "--streaming", action="store_true", help="write one step of a stream, with its state as tensors"
    )
    parser.add_argument("--frames", type=int, metavar="N", help="the frames of each streaming step (default: 1)")
    parser.add_argument(
        "--audio", type=Path, metavar="FILE", help="a clip to check on, up to 30 s (default: swelling noise)"
    )
    examples = help_texts.examples(
        "export runs/words --out frontend.onnx --audio clip.flac",
        "export fbank --out fbank.onnx n_mels=40",
        "export robust_v2_streaming --out step.onnx --streaming --frames 8",
    )
    parser.epilog = help_texts.epilog("settings are the front-end's options, such as n_mels=40.", examples)


def main(arguments: Namespace) -> int:
    import torch

    from ..export import StreamingStep, to_onnx
    from ..io.audio import Excerpt, read_audio
    from .frontend_names import open_frontend

    names, overrides = split_overrides(arguments.words)
    if len(names) != 1:
        raise ValueError(f"Give one front-end, and then settings of the form KEY=VALUE, not {arguments.words}.")
    if arguments.frames is not None and not arguments.streaming:
        raise ValueError("--frames sizes a streaming step. Add --streaming, or leave it out.")
    frontend = open_frontend(names[0], overrides)(_USUAL_RATE)
    step = StreamingStep(frontend, 1 if arguments.frames is None else arguments.frames) if arguments.streaming else None
    audio = None
    if arguments.audio is not None:
        audio = torch.from_numpy(read_audio(Excerpt(arguments.audio), frontend.sample_rate, _MOST_SECONDS))
    difference = to_onnx(step or frontend, arguments.out, audio=audio)
    print(f"Wrote {arguments.out}: {frontend.n_features} features from audio at {frontend.sample_rate} Hz.")
    if step:
        print(f"Each step takes {step.chunk_length} samples, and its frames run {step.delay} behind them.")
    print(f"ONNX Runtime is within {difference:.1e} of PyTorch.")
    return 0

"""Write a front-end for C or as an ONNX file, or a whole recogniser as one, after checking the result."""

from argparse import ArgumentParser, Namespace
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

from .._files.guard import check_replaceable
from . import help_texts
from .run_options import FRONTEND_HELP, add_overwrite_option, split_overrides

if TYPE_CHECKING:
    from torch import Tensor

# For an HCopy config that names no rate.
_USUAL_RATE = 16000
_MOST_SECONDS = 30


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("words", nargs="+", metavar="FRONTEND", help=f"{FRONTEND_HELP}; then any settings")
    parser.add_argument("--out", required=True, type=Path, help="a file such as frontend.onnx; or for C, a folder")
    parser.add_argument(
        "--format", choices=("onnx", "c"), default="onnx", help="c also serves WebAssembly (default: onnx)"
    )
    parser.add_argument("--whole", action="store_true", help="write a run's front-end and model as one ONNX graph")
    parser.add_argument(
        "--streaming", action="store_true", help="write one step of a stream for ONNX, with its state as tensors"
    )
    parser.add_argument("--frames", type=int, metavar="N", help="the frames of each streaming step (default: 1)")
    parser.add_argument("--input-rate", type=int, metavar="HZ", help="take audio at this rate, and resample it")
    meaning = "plain matrix products, which are wrong where a GPU rounds them to TF32"
    parser.add_argument("--fast", action="store_true", help=meaning)
    parser.add_argument("--opset", type=int, metavar="N", help="the version of ONNX's operators (default: 18)")
    parser.add_argument(
        "--audio", type=Path, metavar="FILE", help="a clip to check on, up to 30 s (default: swelling noise)"
    )
    add_overwrite_option(parser)
    examples = help_texts.examples(
        "export runs/words --out frontend.onnx --audio clip.flac",
        "export runs/words --whole --out recognizer.onnx",
        "export fbank --format c --out fbank/ n_mels=40",
        "export robust_v3_streaming --out step.onnx --streaming --frames 8",
    )
    parser.epilog = help_texts.epilog("settings are the front-end's options, such as n_mels=40.", examples)


def _refuse_contradictions(arguments: Namespace, overrides: list[str]) -> None:
    if arguments.frames is not None and not arguments.streaming:
        raise ValueError("--frames sizes a streaming step. Add --streaming, or leave it out.")
    if arguments.format == "c" and arguments.whole:
        raise ValueError("--whole is for ONNX. The C library has the front-end alone.")
    if arguments.format == "c" and (arguments.streaming or arguments.fast or arguments.opset is not None):
        raise ValueError("--streaming, --fast and --opset are for ONNX. In C, one export serves clips and streams.")
    if arguments.whole and arguments.streaming:
        raise ValueError("--whole takes whole clips, so it cannot go with --streaming.")
    if arguments.whole and overrides:
        raise ValueError(f"The recogniser is trained, so {overrides[0]} cannot change it.")


def _clip(arguments: Namespace, sample_rate: int) -> "Tensor | None":
    import torch

    from ..io.audio import Excerpt, read_audio

    if arguments.audio is None:
        return None
    return torch.from_numpy(read_audio(Excerpt(arguments.audio), sample_rate, _MOST_SECONDS))


def main(arguments: Namespace) -> int:
    from ..export import fast_graphs

    with fast_graphs() if arguments.fast else nullcontext():
        return _export(arguments)


def _export(arguments: Namespace) -> int:
    from ..export import StreamingStep, to_c, to_onnx
    from ..export.onnx_graphs import OLDEST_OPSET
    from ..training.models.exporting import write_onnx
    from ..training.models.recognizer import load_recognizer
    from .frontend_names import open_frontend

    names, overrides = split_overrides(arguments.words)
    if len(names) != 1:
        raise ValueError(f"Give one front-end, and then settings of the form KEY=VALUE, not {arguments.words}.")
    _refuse_contradictions(arguments, overrides)
    out, opset = arguments.out, OLDEST_OPSET if arguments.opset is None else arguments.opset
    check_replaceable([out] * (arguments.format == "onnx"))
    if arguments.whole:
        recognizer = load_recognizer(Path(names[0]))
        rate = recognizer.frontend.input_rate = (
            recognizer.frontend.sample_rate if arguments.input_rate is None else arguments.input_rate
        )
        difference = write_onnx(recognizer, out, _clip(arguments, rate), opset)
        print(f"Wrote {out}: scores for {len(recognizer.labels)} labels from audio at {rate} Hz.")
        print(f"ONNX Runtime's probabilities are within {difference:.1e} of PyTorch's.")
        return 0
    frontend = open_frontend(names[0], overrides, keeps_input_rate=True)(_USUAL_RATE)
    if arguments.input_rate is not None:
        frontend.input_rate = arguments.input_rate
    step = StreamingStep(frontend, 1 if arguments.frames is None else arguments.frames) if arguments.streaming else None
    audio, is_c = _clip(arguments, frontend.input_rate), arguments.format == "c"
    difference = to_c(frontend, out, audio=audio) if is_c else to_onnx(step or frontend, out, audio=audio, opset=opset)
    print(f"Wrote {out}: {frontend.n_features} features from audio at {frontend.input_rate} Hz.")
    if step:
        print(f"Each step takes {step.chunk_length} samples, and its frames run {step.delay} behind them.")
    print(f"{'The C library' if is_c else 'ONNX Runtime'} is within {difference:.1e} of PyTorch.")
    return 0

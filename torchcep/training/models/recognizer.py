"""A front-end, an acoustic model and a vocabulary, and the files that hold them."""

import dataclasses
import json
import math
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..._files.tensors import Contents, FileFormat, detached
from ...analysis import cepstral_transform
from ...core.base import BaseFrontEnd
from ...core.inspection import frames_last
from ...core.loading import load
from ...core.waveforms import check_layout, float_samples
from ...ops.reference.sequences import first_frames, mask_padding
from ...ops.reference.stacking import strided_count
from ...stages.inputs import flat_lengths
from ..config import Augment, Model
from ..data.vocabulary import Vocabulary
from .hmm import WordHMMs
from .network import Network

FRONTEND_FILE, MODEL_FILE = "frontend.safetensors", "model.safetensors"
_MODEL_FORMAT = FileFormat("a run's model", version=1, texts=("vocabulary", "model"))


class Recognition(NamedTuple):
    """The `confidence` is the label's probability; or the geometric mean over CTC's steps that give a unit."""

    text: str
    confidence: float


_NOTHING = Recognition("", 0.0)


def _equalized(waveforms: Tensor, lengths: Tensor, sample_rate: int) -> Tensor:
    """Scales each clip to an RMS of 0.1 in its loudest 0.1 s, which noise changes least."""
    step, own = sample_rate // 100, mask_padding(waveforms[:, None], lengths)
    power = nn.functional.avg_pool1d(nn.functional.pad(own, (0, 11 * step)).square(), step)
    return waveforms * (0.1 * nn.functional.avg_pool1d(power, 10, 1).amax(2).clamp_min(1e-12).rsqrt())


class Recognizer(nn.Module):
    def __init__(self, frontend: BaseFrontEnd, vocabulary: Vocabulary, settings: Model, augment: Augment) -> None:
        super().__init__()
        self.frontend, self.vocabulary, self.settings = frontend, vocabulary, settings
        # CTC's blank is the last.
        self.labels = [*vocabulary.units, *([] if vocabulary.kind == "labels" else [""])]
        sizes = frontend.n_features, len(vocabulary.units)
        self.acoustic: Network | WordHMMs
        if settings.type == "conv":
            if settings.compensation != "none" or settings.beam is not None:
                raise ValueError("model.compensation and model.beam need model.type=hmm.")
            self.acoustic = Network(*sizes, vocabulary.kind != "labels", settings, augment)
        elif vocabulary.kind == "labels":
            transform = None if settings.compensation == "none" else cepstral_transform(frontend)
            self.acoustic = WordHMMs(*sizes, settings, transform)
        else:
            raise ValueError("model.type=hmm recognises isolated words, and these transcripts are continuous speech.")

    def forward(self, waveform: Tensor, lengths: Any = None) -> Tensor:
        """Log probabilities, as `torchcep.load_recognizer` describes them."""
        samples = float_samples(waveform)
        if lengths is None:
            check_layout(samples)
            lengths = samples.new_ones(samples.shape[:-1], dtype=torch.int64) * samples.shape[-1]
        clips = samples if samples.ndim == 2 else samples.reshape(math.prod(samples.shape[:-1]), samples.shape[-1])
        features, frames = self.features(clips, flat_lengths(lengths, samples, 1, "samples"))
        scores, _ = self.acoustic(features, frames)
        if self.vocabulary.kind != "labels":
            # The network pads its input, and gives steps for that too.
            steps = strided_count(features.shape[-1], self.settings.subsampling)
            scores = first_frames(scores.transpose(1, 2), steps).transpose(1, 2).contiguous()
        return scores if samples.ndim == 2 else scores.reshape(*samples.shape[:-1], *scores.shape[1:])

    def output_lengths(self, lengths: Any) -> Any:
        """CTC's steps for each number of samples. For a classifier, the frames."""
        frames = self.frontend.output_lengths(lengths)
        return frames if self.vocabulary.kind == "labels" else strided_count(frames, self.settings.subsampling)

    def features(self, waveforms: Tensor, lengths: Tensor, lead_in: int = 0) -> tuple[Tensor, Tensor]:
        """The first `lead_in` samples of each item, a whole number of hops, only warm the front-end's state."""
        frontend, device = self.frontend, self.frontend.window.device
        if self.settings.level == "equalised":
            waveforms = _equalized(waveforms, lengths.to(waveforms.device), frontend.sample_rate)
        features = frames_last(frontend, frontend(waveforms.to(device), lengths))
        if lead_in:
            features, lengths = features[..., lead_in // frontend.output_hop_length :], lengths - lead_in
        return features, frontend.output_lengths(lengths).to(device)

    @torch.no_grad()
    def recognize(self, waveforms: Tensor, lengths: Tensor, lead_in: int = 0) -> list[Recognition]:
        """A clip too short for one frame gives no words, with no confidence."""
        features, frames = self.features(waveforms, lengths, lead_in)
        scores, steps = self.acoustic(features, frames)
        log_probabilities, best = (each.cpu() for each in scores.max(-1))
        results = []
        for path, logs, count in zip(best, log_probabilities, steps.tolist(), strict=True):
            if self.vocabulary.kind == "labels":
                units = [int(path)]
            else:
                path, logs, blank = path[:count], logs[:count], len(self.labels) - 1
                units = [unit for unit in path.unique_consecutive().tolist() if unit != blank]
                # Most steps are sure blanks, which would hide the doubt about the units.
                logs = logs[path != blank] if units else logs
            results.append(Recognition(self.vocabulary.decode(units), float(logs.mean().exp())) if count else _NOTHING)
        return results

    def save(self, folder: Path) -> None:
        self.frontend.save(folder / FRONTEND_FILE)
        texts = {
            "vocabulary": json.dumps([self.vocabulary.kind, self.vocabulary.units]),
            "model": json.dumps(dataclasses.asdict(self.settings)),
        }
        _MODEL_FORMAT.write(folder / MODEL_FILE, Contents(detached(self.acoustic.state_dict()), texts))


def load_recognizer(folder: Path, **changes: object) -> Recognizer:
    """`changes` replace settings that only decoding reads."""
    if not (folder / MODEL_FILE).is_file():
        raise FileNotFoundError(f"{folder} is not a finished run: it has no {MODEL_FILE}.")
    frontend = load(folder / FRONTEND_FILE)
    with _MODEL_FORMAT.reading(folder / MODEL_FILE) as contents:
        settings = Model(**{**json.loads(contents.texts["model"]), **changes})
        recognizer = Recognizer(frontend, Vocabulary(*json.loads(contents.texts["vocabulary"])), settings, Augment())
        recognizer.acoustic.load_state_dict(contents.tensors)
    return recognizer.eval()

"""A front-end, an acoustic model and a vocabulary, and the files that hold them."""

import dataclasses
import json
from pathlib import Path

import torch
from torch import Tensor, nn

from ..._files.tensors import Contents, FileFormat, detached
from ...analysis import cepstral_transform
from ...core.base import BaseFrontEnd
from ...core.inspection import frames_last
from ...core.loading import load
from ..config import Augment, Model
from ..data.vocabulary import Vocabulary
from .hmm import WordHMMs
from .network import Network

FRONTEND_FILE, MODEL_FILE = "frontend.safetensors", "model.safetensors"
_MODEL_FORMAT = FileFormat("a run's model", version=1, texts=("vocabulary", "model"))


def _equalized(waveforms: Tensor, sample_rate: int) -> Tensor:
    """Scales each zero-padded clip to an RMS of 0.1 in its loudest 0.1 s, which noise changes least."""
    step = sample_rate // 100
    power = nn.functional.pad(waveforms, (0, 10 * step)).square().unfold(1, step, step).mean(-1)
    return waveforms * (0.1 * power.unfold(1, 10, 1).mean(-1).amax(1, keepdim=True).clamp_min(1e-12).rsqrt())


class Recognizer(nn.Module):
    def __init__(self, frontend: BaseFrontEnd, vocabulary: Vocabulary, settings: Model, augment: Augment) -> None:
        super().__init__()
        self.frontend, self.vocabulary, self.settings = frontend, vocabulary, settings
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

    def features(self, waveforms: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
        device = self.frontend.window.device
        if self.settings.level == "equalised":
            waveforms = _equalized(waveforms, self.frontend.sample_rate)
        features = frames_last(self.frontend, self.frontend(waveforms.to(device), lengths))
        return features, self.frontend.output_lengths(lengths).to(device)

    @torch.no_grad()
    def transcribe(self, waveforms: Tensor, lengths: Tensor) -> list[str]:
        """A clip too short for one frame gives no words."""
        features, frames = self.features(waveforms, lengths)
        decoded = zip(self.acoustic.decode(features, frames), frames.tolist(), strict=True)
        return [self.vocabulary.decode(units) if count else "" for units, count in decoded]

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

"""Whisper's extractor, and those that follow it. They pad the audio, and take the features of the padding too."""

import copy
import warnings
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from ..._checks import choice, number, whole_number
from ...core.inspection import reframed
from ...ops.reference.sequences import local_mean
from ...ops.runtime.modes import has_values, is_recording_graph
from ...ops.runtime.plain_operators import plain_operators
from ...ops.runtime.sizes import at_least, at_most
from ...stages.scheduler import lengths_after
from .._layer import Extras, LayerOptions, unsupported
from ..whisper import recipe
from .extractor import MOST_SAMPLES, Extractor, own_lengths, padded_audio, rounded_up

_PADDING_OPTIONS = ("truncation", "padding", "max_length", "pad_to_multiple_of")


class _PaddingAudio(Extractor, internal=True):
    """``(batch, features, frames)``."""

    _is_only_padded = True
    _call_options: tuple[str, ...] = (*_PADDING_OPTIONS, "do_normalize", "return_token_timestamps")
    # The extractor's defaults. Without `n_samples`, only a call can give a length to cut or pad to.
    _truncates, _padding = True, "max_length"
    n_samples: int | None = None

    def forward(
        self,
        waveforms: Tensor,
        lengths: Any = None,
        # These cannot be keyword-only, since torch's older ONNX exporter passes every default by position.
        truncation: bool | None = None,
        padding: str | bool | None = None,
        max_length: int | None = None,
        pad_to_multiple_of: int | None = None,
    ) -> Tensor:
        """The options are the extractor's, and so are their defaults. "longest" is the width of `waveforms`."""
        signal, counts = self._flat_batch(waveforms, lengths)
        samples = self._padded_length(signal.shape[1], truncation, padding, max_length, pad_to_multiple_of)
        # Whoever asks for a cut knows of it.
        if truncation is None and not is_recording_graph() and samples < signal.shape[1]:
            self._warn_of_cut(samples, counts)
        with plain_operators():
            return self._shaped_like(self._of_padded(signal, counts, samples), waveforms)

    def _most_probe_samples(self) -> int:
        return min(super()._most_probe_samples(), self.n_samples or MOST_SAMPLES)

    def _padded_length(
        self, longest: Any, truncation: bool | None, padding: Any, max_length: int | None, multiple: int | None
    ) -> Any:
        padding = self._padding if padding is None else {True: "longest", False: "do_not_pad"}.get(padding, padding)
        pads_to_most = (
            choice("padding", getattr(padding, "value", padding), ("max_length", "longest", "do_not_pad"))
            == "max_length"
        )
        cuts, most = self._truncates if truncation is None else truncation, max_length or self.n_samples
        if most is None:
            if cuts or pads_to_most:
                raise ValueError("To cut or pad to a length, this extractor needs max_length.")
            return rounded_up(longest, multiple or 1)
        most = rounded_up(whole_number("max_length", most, 1, MOST_SAMPLES), multiple or 1)
        if pads_to_most:
            return most if cuts else at_least(longest, most)
        kept = at_most(longest, most) if cuts else longest
        return kept if padding == "do_not_pad" else rounded_up(kept, multiple or 1)

    def _warn_of_cut(self, samples: int, lengths: Tensor | None) -> None:
        # Reading lengths on a GPU would wait for it, but only a batch that is too wide comes here.
        if lengths is None or not has_values(lengths) or bool((lengths > samples).any()):
            warnings.warn(
                f"The audio is cut to its first {samples / self.sample_rate:g} s. To keep all of it, pass "
                "truncation=False and padding='longest'; to cut it without this warning, pass truncation=True.",
                stacklevel=5,
            )

    def _of_padded(self, signal: Tensor, lengths: Tensor | None, samples: Any) -> Tensor:
        unpadded = own_lengths(signal, lengths)
        if is_recording_graph() or self._n_further_stages or self.dither:
            return self._compute(padded_audio(signal, lengths, samples, self._fill), None, unpadded)
        # Frames of nothing but padding are all alike, so the first stands for the rest.
        needed = min(signal.shape[1] + 2 * (self.n_fft + self.hop_length), samples)
        features = self._compute(padded_audio(signal, lengths, needed, self._fill), None, unpadded)
        missing = self._count_frames(samples) - features.shape[2]
        return torch.cat([features, features[..., -1:].expand(-1, -1, missing)], 2) if missing else features

    def _marked_frames(self, samples: Tensor) -> Tensor:
        return self._marked_within(
            samples, self._padded_length(0 if self._truncates else samples.max(), None, None, None, None)
        )

    def _marked_within(self, samples: Tensor, padded: Any) -> Tensor:
        begun = rounded_up(samples, self.hop_length) // self.hop_length
        return lengths_after(self.stages, begun.clamp_max(padded // self.hop_length))

    def _model_inputs(
        self, extractor: Any, waveforms: Tensor, lengths: Tensor, options: dict[str, Any]
    ) -> dict[str, Tensor]:
        padded = self._padded_length(waveforms.shape[1], *map(options.get, _PADDING_OPTIONS))
        inputs = {"input_features": self(waveforms, lengths, truncation=True, padding="max_length", max_length=padded)}
        if self._wants_mask(extractor, options):
            frames = inputs["input_features"].shape[2]
            inputs["attention_mask"] = self._mask(self._marked_within(lengths, padded), frames, waveforms.device)
        return inputs

    def _wants_mask(self, extractor: Any, options: dict[str, Any]) -> bool:
        return bool(options.get("return_attention_mask"))


class Whisper(_PaddingAudio):
    """Of audio that is cut or padded to `n_samples`."""

    def __init__(
        self,
        *,
        feature_size: int = 80,
        sampling_rate: int = 16000,
        hop_length: int = 160,
        n_fft: int = 400,
        n_samples: int = 480_000,
        padding_value: float = 0.0,
        dither: float = 0.0,
        **options: Unpack[LayerOptions],
    ) -> None:
        extras = Extras.of(self, options)
        super().__init__(*recipe(extras, feature_size, 80.0, sampling_rate, n_fft, hop_length, dither), extras)
        self.n_samples = whole_number("n_samples", n_samples, 1, MOST_SAMPLES)
        self._fill = number("padding_value", padding_value, -np.inf)

    def _model_inputs(
        self, extractor: Any, waveforms: Tensor, lengths: Tensor, options: dict[str, Any]
    ) -> dict[str, Tensor]:
        if options.get("do_normalize"):
            lengths = lengths.clamp_max(self._padded_length(waveforms.shape[1], *map(options.get, _PADDING_OPTIONS)))
            rows, counts = waveforms[:, None], lengths.to(waveforms.device)
            centered = rows - local_mean(rows, counts, None)
            waveforms = (centered / (local_mean(centered.square(), counts, None) + 1e-7).sqrt())[:, 0]
        inputs = super()._model_inputs(extractor, waveforms, lengths, options)
        if options.get("do_normalize") and "attention_mask" not in inputs:
            # The extractor then returns the mask that it made for normalising, which marks samples.
            samples = self._padded_length(waveforms.shape[1], *map(options.get, _PADDING_OPTIONS))
            inputs["attention_mask"] = self._mask(lengths, samples, waveforms.device)
        return inputs


class Qwen3(_PaddingAudio):
    """Whisper's features of at least `n_samples`, and then zeros up to a multiple of twice `n_window` frames."""

    _truncates, _call_options = False, (*_PaddingAudio._call_options, "n_window")

    def __init__(
        self,
        *,
        feature_size: int = 128,
        sampling_rate: int = 16000,
        hop_length: int = 160,
        n_fft: int = 400,
        n_samples: int = 480_000,
        padding_value: float = 0.0,
        dither: float = 0.0,
        n_window: int = 50,
        min_length: int = 8000,
        **options: Unpack[LayerOptions],
    ) -> None:
        if padding_value:
            raise unsupported("padding_value", padding_value, "Use 0.")
        extras = Extras.of(self, options)
        super().__init__(*recipe(extras, feature_size, 80.0, sampling_rate, n_fft, hop_length, dither), extras)
        self.n_samples = whole_number("n_samples", n_samples, 1, MOST_SAMPLES)
        self.n_window, self.min_length = (
            whole_number("n_window", n_window, 0),
            whole_number("min_length", min_length, 0, MOST_SAMPLES),
        )

    def _padded_length(self, longest: Any, *options: Any) -> Any:
        return super()._padded_length(at_least(longest, self.min_length), *options)

    def _marked_within(self, samples: Tensor, padded: Any) -> Tensor:
        return super()._marked_within(samples.clamp_min(self.min_length), padded)

    def _of_padded(self, signal: Tensor, lengths: Tensor | None, samples: Any) -> Tensor:
        features = super()._of_padded(signal, lengths, samples)
        frames = features.shape[2]
        return torch.nn.functional.pad(features, (0, rounded_up(frames, max(2 * self.n_window, 1)) - frames))

    def _model_inputs(
        self, extractor: Any, waveforms: Tensor, lengths: Tensor, options: dict[str, Any]
    ) -> dict[str, Tensor]:
        if options.get("n_window") not in (None, self.n_window):
            twin = copy.copy(self)
            vars(twin)["n_window"] = whole_number("n_window", options["n_window"], 0)
            return twin._model_inputs(extractor, waveforms, lengths, options)
        return super()._model_inputs(extractor, waveforms, lengths, options)


class Voxtral(_PaddingAudio):
    """Voxtral Realtime's: Whisper's features, but with a fixed floor, of audio that is padded to the longest."""

    _truncates, _padding, _mask_type = False, "longest", torch.bool
    _call_options = (*_PaddingAudio._call_options, "center")

    def __init__(
        self,
        *,
        feature_size: int = 128,
        sampling_rate: int = 16000,
        hop_length: int = 160,
        n_fft: int = 400,
        win_length: int = 400,
        padding_value: float = 0.0,
        global_log_mel_max: float | None = 1.5,
        **options: Unpack[LayerOptions],
    ) -> None:
        if global_log_mel_max is None:
            raise unsupported("global_log_mel_max", None, "An item's floor would depend on the rest of its batch.")
        extras, floor = (
            Extras.of(self, options),
            10 ** max(number("global_log_mel_max", global_log_mel_max, -np.inf, 30) - 8, -10),
        )
        super().__init__(*recipe(extras, feature_size, None, sampling_rate, n_fft, hop_length, 0.0, floor), extras)
        self._mask_delay = whole_number("win_length", win_length, 1, MOST_SAMPLES) - 1
        self._fill = number("padding_value", padding_value, -np.inf)

    def _marked_within(self, samples: Tensor, padded: Any) -> Tensor:
        """Its mask marks the windows that end within an item, and is shorter than its features."""
        ended = rounded_up((samples.clamp_max(padded) - self._mask_delay).clamp_min(0), self.hop_length)
        return lengths_after(self.stages, ended // self.hop_length)

    def _model_inputs(
        self, extractor: Any, waveforms: Tensor, lengths: Tensor, options: dict[str, Any]
    ) -> dict[str, Tensor]:
        uncentered = self._settings._replace(left_padding=0, count_offset=-self.n_fft)
        layer: Any = self if options.get("center", True) else reframed(self, uncentered)
        inputs = _PaddingAudio._model_inputs(
            layer, extractor, waveforms, lengths, options | {"return_attention_mask": False}
        )
        if self._wants_mask(extractor, options):
            padded = self._padded_length(waveforms.shape[1], *map(options.get, _PADDING_OPTIONS))
            frames = int(self._marked_within(torch.tensor(padded), padded))
            inputs["attention_mask"] = self._mask(self._marked_within(lengths, padded), frames, waveforms.device)
        return inputs

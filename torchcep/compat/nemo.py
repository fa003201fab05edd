"""NeMo's mel features, with its names and arguments. As there, a call returns the features and their lengths."""

from collections.abc import Mapping
from typing import Any, Literal, Unpack

import numpy as np
import torch
from torch import Tensor

from .._checks import choice, flag, number, whole_number
from ..core.options import Analysis
from ..ops.dispatch.loops import arranged
from ..stages import Normalize, Stage
from ..stages.scheduler import lengths_after
from ._layer import NO_FLOOR, Extras, LayerOptions, OwnLayoutLayer, analysis_with, fft_bins, unsupported

__all__ = ["AudioToMelSpectrogramPreprocessor", "FilterbankFeatures"]

_EPSILON = 1e-5
# Accepted only at the value that switches them off.
_SWITCHED_OFF = {
    "frame_splicing": (1, "Pass stages=[Stack(...)]."),
    "exact_pad": (False, "NeMo then also blanks the end of each item. FrontEnd has the framing itself, as 'same'."),
    "nb_augmentation_prob": (0.0, "Band-limit the audio before the layer."),
}


def nemo_analysis(
    sample_rate: int, win_length: int, hop_length: int, n_fft: int | None, preemphasis: float | None, **others: Any
) -> Analysis:
    """NeMo computes ``1 + n // hop`` centred frames, and blanks the last."""
    return analysis_with(
        sample_rate=sample_rate,
        win_length=win_length,
        hop_length=hop_length,
        n_fft=n_fft,
        preemphasis=preemphasis or 0.0,
        conventions={
            "framing": "center_drop_last",
            "padding": "zeros",
            "preemphasis_over": "signal",
            "spectrum_epsilon": others.pop("spectrum_epsilon", 0.0),
        },
        **others,
    )


def nemo_normalization(pooled: bool = False) -> Stage:
    return Normalize(correction=1, std_epsilon=_EPSILON, pooled=pooled)


def _normalizing_stages(normalize: Any) -> list[Stage]:
    if normalize in (None, False, "", "NA", "None", "none"):
        return []
    if not isinstance(normalize, str):
        raise unsupported("normalize", normalize, "Pass normalize=None and stages=[FixedNormalize(mean, std)].")
    return [nemo_normalization(choice("normalize", normalize, ("per_feature", "all_features", "NA")) == "all_features")]


def _log_stage(guard_type: str, guard: float | str, extras: Extras) -> Stage:
    if guard == "tiny":
        raise unsupported("log_zero_guard_value", guard, f"The smallest is {NO_FLOOR:g}.")
    value = number("log_zero_guard_value", np.finfo(np.float32).eps if guard == "eps" else guard, NO_FLOOR)
    adds = choice("log_zero_guard_type", guard_type, ("add", "clamp")) == "add"
    return extras.log(NO_FLOOR, epsilon=value) if adds else extras.log(value)


class FilterbankFeatures(OwnLayoutLayer):
    """``nemo.collections.asr.parts.preprocessing.features.FilterbankFeatures``. Gradients always flow.

    Args:
        sample_rate: In Hz.
        n_window_size: In samples.
        n_window_stride: In samples.
        window: ``"hann"``, ``"hamming"``, ``"blackman"`` or ``"bartlett"``, all symmetric.
        normalize: ``"per_feature"``, ``"all_features"``, or for none ``"NA"`` or None.
        n_fft: By default the next power of two.
        preemph: Over the whole signal, or None.
        nfilt: The number of bands.
        lowfreq: In Hz.
        highfreq: In Hz, or None for the Nyquist frequency.
        log: Whether to take the log.
        log_zero_guard_type: ``"add"`` or ``"clamp"``.
        log_zero_guard_value: A number, or ``"eps"``.
        dither: The deviation of noise that is added in training mode.
        pad_to: The frames are padded to a multiple of this, unless it is 0.
        max_duration: Unused, as in NeMo.
        frame_splicing: Only 1.
        exact_pad: Only False.
        pad_value: For the frames past each item's end.
        mag_power: The exponent of the magnitudes.
        use_grads: Adds 1e-5 to each bin's power, as NeMo then does.
        rng: Only None, or unused.
        nb_augmentation_prob: Only 0.
        nb_max_freq: Unused.
        mel_norm: ``"slaney"`` or None.
        stft_exact_pad: Unused, as in NeMo.
        stft_conv: Unused, as in NeMo.
        **options: Those of `LayerOptions`.

    Shape:
        ``(batch, samples)`` to ``(batch, features, frames)``, with each item's frames.

    Example:
        >>> features, frames = FilterbankFeatures()(torch.zeros(2, 16000), torch.tensor([16000, 8000]))
        >>> features.shape, frames.tolist()
        (torch.Size([2, 64, 112]), [100, 50])
    """

    _table_prefix = ""
    # NeMo's own scripts set these before they transcribe.
    _adjustable_settings = frozenset({"pad_to", "pad_value"})

    def __init__(
        self,
        sample_rate: int = 16000,
        n_window_size: int = 320,
        n_window_stride: int = 160,
        window: Literal["hann", "hamming", "blackman", "bartlett"] = "hann",
        normalize: Literal["per_feature", "all_features", "NA"] | None = "per_feature",
        n_fft: int | None = None,
        preemph: float | None = 0.97,
        nfilt: int = 64,
        lowfreq: float = 0,
        highfreq: float | None = None,
        log: bool = True,
        log_zero_guard_type: Literal["add", "clamp"] = "add",
        log_zero_guard_value: float | Literal["eps"] = 2**-24,
        dither: float = 1e-5,
        pad_to: int = 16,
        max_duration: float = 16.7,
        frame_splicing: int = 1,
        exact_pad: bool = False,
        pad_value: float = 0,
        mag_power: float = 2.0,
        use_grads: bool = False,
        rng: Any = None,
        nb_augmentation_prob: float = 0.0,
        nb_max_freq: float = 4000,
        mel_norm: Literal["slaney"] | None = "slaney",
        stft_exact_pad: bool = False,
        stft_conv: bool = False,
        **options: Unpack[LayerOptions],
    ) -> None:
        extras = Extras.of(self, options)
        given = {"frame_splicing": frame_splicing, "exact_pad": exact_pad, "nb_augmentation_prob": nb_augmentation_prob}
        for name, (off, remedy) in _SWITCHED_OFF.items():
            if given[name] != off:
                raise unsupported(name, given[name], remedy)
        analysis = nemo_analysis(
            *(sample_rate, n_window_size, n_window_stride, n_fft, preemph),
            window=choice("window", window, ("hann", "hamming", "blackman", "bartlett")),
            dither=dither,
            power=mag_power,
            spectrum_epsilon=_EPSILON if flag("use_grads", use_grads) else 0.0,
        )
        equal_area = mel_norm is not None and bool(choice("mel_norm", mel_norm, ("slaney",)))
        bank = extras.bank(
            {"spacing": "slaney", "shape": "hertz_triangle", "equal_area": equal_area},
            *(nfilt, lowfreq, highfreq or sample_rate / 2, fft_bins(analysis)),
        )
        logs = [_log_stage(log_zero_guard_type, log_zero_guard_value, extras)] if flag("log", log) else []
        super().__init__(analysis, bank, [*logs, *_normalizing_stages(normalize)], extras)
        self.pad_to, self.pad_value = whole_number("pad_to", pad_to, 0), number("pad_value", pad_value, -np.inf)

    def _their_tables(self) -> Mapping[str, np.ndarray]:
        tables = {"window": self.table("window"), "fb": self.filterbank.fixed_weights()[None]}
        return {self._table_prefix + name: values for name, values in tables.items()}

    def _adopt_table(self, name: str, values: np.ndarray) -> None:
        if name.endswith("window"):
            self._adopt_window(values)
        else:
            self._adopt_filters(values[0])

    def _arranged(self, signal: Tensor, lengths: Tensor | None) -> Tensor:
        frames = frames_with_blank(self, signal.shape[1])
        if self.pad_to:
            frames = (frames + self.pad_to - 1) // self.pad_to * self.pad_to
        return arranged(self._compute(signal, lengths), self._frames_of(lengths), frames, self.pad_value)

    def _features_and_lengths(self, waveform: Tensor, lengths: Any) -> tuple[Tensor, Tensor]:
        features = self._in_own_layout(waveform, lengths)
        if lengths is None:
            lengths = torch.ones(waveform.shape[:-1], dtype=torch.int64, device=waveform.device) * waveform.shape[-1]
        return features, self.output_lengths(torch.as_tensor(lengths))

    def forward(self, x: Tensor, seq_len: Any = None) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        """The features, ``(batch, features, frames)``, and each item's frames.

        Args:
            x: ``(batch, samples)``.
            seq_len: The samples of each item.
        """
        return self._features_and_lengths(x, seq_len)


def frames_with_blank(layer: Any, samples: int) -> int:
    """The frames of a batch of this width, with the last one that NeMo computes and blanks."""
    return lengths_after(layer.stages, (samples - layer.n_fft % 2) // layer.hop_length + 1)


class AudioToMelSpectrogramPreprocessor(FilterbankFeatures):
    """``nemo.collections.asr.modules.AudioToMelSpectrogramPreprocessor``, for a model's ``preprocessor`` config.

    Args:
        sample_rate: In Hz.
        window_size: In seconds, or None to give `n_window_size`.
        window_stride: In seconds, or None to give `n_window_stride`.
        n_window_size: In samples.
        n_window_stride: In samples.
        features: The number of bands.
        use_torchaudio: Only False.
        **featurizer_options: Those of `FilterbankFeatures`, but for `nfilt`.

    Shape:
        ``(batch, samples)`` to ``(batch, features, frames)``, with each item's frames.

    Example:
        >>> layer = AudioToMelSpectrogramPreprocessor(window_size=0.025, features=80, pad_to=0)
        >>> features, frames = layer(input_signal=torch.zeros(2, 16000), length=torch.tensor([16000, 8000]))
        >>> features.shape, frames.tolist()
        (torch.Size([2, 80, 101]), [100, 50])
    """

    _table_prefix = "featurizer."

    def __init__(
        self,
        sample_rate: int = 16000,
        window_size: float | None = 0.02,
        window_stride: float | None = 0.01,
        n_window_size: int | None = None,
        n_window_stride: int | None = None,
        *,
        features: int = 64,
        use_torchaudio: bool = False,
        **featurizer_options: Any,
    ) -> None:
        if use_torchaudio:
            raise unsupported("use_torchaudio", use_torchaudio, "It meant other features in older releases of NeMo.")
        super().__init__(
            sample_rate,
            _samples("window_size", window_size, n_window_size, sample_rate),
            _samples("window_stride", window_stride, n_window_stride, sample_rate),
            nfilt=features,
            **featurizer_options,
        )

    @property
    def featurizer(self) -> FilterbankFeatures:
        """The layer itself. NeMo's models set ``featurizer.dither`` and ``featurizer.pad_to`` to transcribe."""
        return self

    def forward(self, input_signal: Tensor, length: Any = None) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        """The features, ``(batch, features, frames)``, and each item's frames.

        Args:
            input_signal: ``(batch, samples)``.
            length: The samples of each item.
        """
        return self._features_and_lengths(input_signal, length)


def _samples(name: str, seconds: float | None, samples: int | None, sample_rate: int) -> int:
    if bool(seconds) == bool(samples):
        raise ValueError(f"Give one of {name} and n_{name}, and None for the other, not {seconds} and {samples}.")
    return samples or int(number(name, seconds) * sample_rate)

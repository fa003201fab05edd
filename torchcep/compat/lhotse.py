"""Our front-ends as feature extractors of lhotse, which must be installed."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import lhotse
import torch
from lhotse.features.base import register_extractor
from torch import Tensor

from ..core.base import BaseFrontEnd
from ..core.conventions import framed
from ..core.inspection import frames_last, plan_of, reframed, require_standard_layout
from ..core.loading import from_config
from ..core.recipes import describe
from ..modules.earlier_defaults import defaults_of
from ..modules.snapshots import in_eval_mode
from ..ops.dispatch.loops import arranged
from ..ops.settings import LOG
from . import kaldi
from ._layer import unsupported

__all__ = ["Extractor", "Fbank"]


@dataclasses.dataclass
class ExtractorConfig:
    """A front-end as plain data, which lhotse writes to YAML. By default it is lhotse's own filterbank."""

    recipe: dict[str, Any] = dataclasses.field(default_factory=lambda: describe(_kaldi_layer(lhotse.FbankConfig())))
    state: dict[str, Any] = dataclasses.field(default_factory=dict)
    # Version 1 lacks this key, and rests on the defaults of release 0.3.
    format_version: int = 2

    def to_dict(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    @staticmethod
    def from_dict(data: dict[str, Any]) -> "ExtractorConfig":
        return ExtractorConfig(**{"format_version": 1, **data})

    def build(self) -> BaseFrontEnd:
        with defaults_of("0.3" if self.format_version == 1 else None):
            frontend = from_config(self.recipe)
        frontend.load_state_dict({name: torch.tensor(values) for name, values in self.state.items()})
        return frontend


def _gives_log_energies(frontend: BaseFrontEnd) -> bool:
    plan = plan_of(frontend)
    is_natural_log = plan.settings.compression == LOG and plan.settings.scale == 1
    return is_natural_log and plan.is_one_launch and not plan.bands.linear


@register_extractor
class Extractor(lhotse.FeatureExtractor):
    """Any of our front-ends as a ``lhotse.FeatureExtractor``, for ``compute_and_store_features`` and on the fly.

    lhotse needs ``(n + hop / 2) // hop`` frames. A front-end of whole windows is therefore framed as Kaldi's
    ``snip_edges=false`` is, and a centred one keeps its frames. It runs in eval mode, with no gradient.

    Plain log energies are stored as "torchcep-fbank", and lhotse can mix and pad those. Reading such features in
    another program needs ``import torchcep.compat.lhotse`` only if it mixes or pads them.

    Args:
        frontend: It is used as it is, and not copied. By default, lhotse's own 80 log mel energies.
    """

    name = "torchcep"
    config_type = ExtractorConfig

    def __init__(self, frontend: BaseFrontEnd | ExtractorConfig | None = None) -> None:
        frontend = ExtractorConfig() if frontend is None else frontend
        if not isinstance(frontend, BaseFrontEnd | ExtractorConfig):
            raise TypeError(f"frontend must be a front-end of torchcep, not {type(frontend).__name__}.")
        layer = frontend.build() if isinstance(frontend, ExtractorConfig) else frontend
        self.frontend = require_standard_layout(layer, "lhotse")
        self.name = _LogEnergies.name if _gives_log_energies(layer) else Extractor.name

    @property
    def config(self) -> ExtractorConfig:
        """The front-end as it is now."""
        return ExtractorConfig(describe(self.frontend), describe(self.frontend.state_dict()))

    @property
    def frame_shift(self) -> float:
        """In seconds."""
        return self.frontend.output_hop_length / self.frontend.sample_rate

    @property
    def device(self) -> torch.device:
        """That of the front-end."""
        return self.frontend.window.device

    def to(self, device: str | torch.device) -> None:
        """Moves the front-end.

        Args:
            device: Such as ``"cuda"``.
        """
        self.frontend.to(device)

    def feature_dim(self, sampling_rate: int) -> int:
        """The number of features.

        Args:
            sampling_rate: In Hz. It has no effect.
        """
        return self.frontend.n_features

    def _features(self, batch: Tensor, lengths: Sequence[int], sampling_rate: int) -> list[Tensor]:
        frontend, settings = self.frontend, plan_of(self.frontend).settings
        if sampling_rate != frontend.input_rate:
            raise ValueError(
                f"The audio is at {sampling_rate} Hz, and the front-end at {frontend.input_rate} Hz. Resample it."
            )
        settings = settings if settings.left_padding > 0 else framed(settings, "kaldi")
        twin = in_eval_mode(reframed(frontend, settings._replace(count_offset=settings.hop_length // 2)))
        with torch.no_grad():
            features = frames_last(twin, twin(batch.to(self.device), list(lengths)))
        # After a Stack, or with torchaudio's pad, there may be a frame or two more than lhotse counts.
        hop = round(self.frame_shift * sampling_rate)
        counts = [(length + hop // 2) // hop for length in lengths]
        features = arranged(features, None, max(counts), time_major=True)
        return [item[:count] for item, count in zip(features, counts, strict=True)]

    def extract(self, samples: Any, sampling_rate: int) -> Any:
        """``(frames, features)``, as an array for an array and as a tensor for a tensor.

        Args:
            samples: ``(samples,)`` or ``(channels, samples)``. Like lhotse's own, it takes the first channel.
            sampling_rate: In Hz. It must be the front-end's.
        """
        return self.extract_batch([samples], sampling_rate)[0]

    def extract_batch(self, samples: Any, sampling_rate: int, lengths: Any = None) -> Any:
        """Each clip's features, which do not depend on the others. As in lhotse, those of one shape are stacked.

        Args:
            samples: A list of clips, a batch, or one clip; arrays or tensors.
            sampling_rate: In Hz. It must be the front-end's.
            lengths: The samples of each clip in a padded batch.
        """
        is_list = isinstance(samples, list | tuple)
        are_tensors = isinstance(samples[0] if is_list else samples, Tensor)
        if is_list:
            clips = [_mono(clip) for clip in samples]
            batch, sizes = torch.nn.utils.rnn.pad_sequence(clips, batch_first=True), [len(clip) for clip in clips]
        else:
            batch = torch.atleast_2d(torch.as_tensor(samples))
            batch = batch[:, 0] if batch.ndim == 3 and batch.shape[1] == 1 else batch
            sizes = [batch.shape[-1]] * len(batch)
        results = self._features(batch, sizes if lengths is None else [int(size) for size in lengths], sampling_rate)
        if len(results) == 1 or any(result.shape != results[0].shape for result in results):
            items = results if are_tensors else [result.cpu().numpy() for result in results]
            return items[0] if len(items) == 1 and not is_list else items
        return torch.stack(results) if are_tensors else torch.stack(results).cpu().numpy()


def _mono(clip: Any) -> Tensor:
    samples = torch.as_tensor(clip)
    if samples.ndim > 2 and samples.shape[:-1].numel() != 1:
        raise ValueError(f"A clip has shape {tuple(samples.shape)}, but must be (samples,) or (channels, samples).")
    return samples[(0,) * (samples.ndim - 1)]


@register_extractor
class _LogEnergies(Extractor):
    """What lhotse finds by name when it mixes stored log energies."""

    name = "torchcep-fbank"
    mix = staticmethod(lhotse.Fbank.mix)
    compute_energy = staticmethod(lhotse.Fbank.compute_energy)
    scale = staticmethod(lhotse.Fbank.scale)


def _kaldi_layer(config: Any) -> BaseFrontEnd:
    for name, usual in (
        ("use_energy", False),
        ("norm_filters", False),
        ("torchaudio_compatible_mel_scale", True),
        ("snip_edges", False),
        ("dither", 0),
    ):
        if getattr(config, name) != usual:
            raise unsupported(name, getattr(config, name), "Leave it out, or give Extractor a front-end.")
    return kaldi.Fbank(
        sample_frequency=config.sampling_rate,
        frame_length=1000 * config.frame_length,
        frame_shift=1000 * config.frame_shift,
        round_to_power_of_two=config.round_to_power_of_two,
        remove_dc_offset=config.remove_dc_offset,
        preemphasis_coefficient=config.preemph_coeff,
        window_type=config.window_type,
        snip_edges=False,
        use_power=not config.use_fft_mag,
        low_freq=config.low_freq,
        high_freq=config.high_freq,
        num_mel_bins=config.num_filters,
    ).to(config.device)


class Fbank(_LogEnergies):
    """``lhotse.Fbank``, the features of icefall.

    Args:
        config: A ``lhotse.FbankConfig``, or None for its defaults.
    """

    def __init__(self, config: Any = None) -> None:
        super().__init__(config if isinstance(config, ExtractorConfig | None) else _kaldi_layer(config))

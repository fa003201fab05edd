"""ETSI's Advanced Front End."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from .._checks import checked_rate, flag
from ..core.base import BaseFrontEnd
from ..core.inspection import analysis_of
from ..core.options import DEFAULTS, Analysis, closing_stages, make_analysis
from ..core.sources import Bands, Source
from ..ops.dispatch.loops import masked
from ..ops.reference.afe import activity
from ..ops.reference.afe.tables import BLOCK, BLOCKS_FOR_A_FRAME, N_FEATURES
from ..ops.settings import count_frames
from ..stages import Branches, Project, Select, Stage
from ..stages.normalization import Normalization
from ..stages.temporal import TemporalFilter
from .afe_source import AFESource, placed_like
from .frontend import FrontEnd, refuse_own_code

_BLOCKS_TO_DENOISE = 5


def _server_stages() -> list[Stage]:
    merge, steps = np.eye(N_FEATURES - 1, N_FEATURES), np.arange(-4, 5)
    merge[-1, -2:] = 0.6 / 23, 0.4
    return [Project(merge), TemporalFilter(np.array([steps == 0, steps / 4, (3 * steps**2 - 20) / 28]))]


def _analysis_of_appended(other: object, sample_rate: int) -> Analysis:
    if not isinstance(other, FrontEnd):
        raise TypeError(f"append must be a FrontEnd, such as DSCC(sample_rate={sample_rate}), not {other!r}.")
    refuse_own_code("AFE", other)
    if other.degrade is not None:
        raise ValueError("AFE runs only the filterbank and the stages of `append`, so its degrade would be lost.")
    if other.resampler is not None:
        raise ValueError("append hears the audio that the AFE does. Give input_rate to the AFE itself.")
    analysis, hop = analysis_of(other), sample_rate // 100
    settings = analysis.settings
    if (analysis.sample_rate, settings.hop_length, settings.left_padding, analysis.dither) != (
        sample_rate,
        hop,
        0,
        0,
    ) or (settings.win_length > BLOCKS_FOR_A_FRAME * hop):
        raise ValueError(
            f"append must have the AFE's frames: sample_rate={sample_rate}, hop_length={hop}, whole windows of at most "
            f"{BLOCKS_FOR_A_FRAME * hop} samples, and no dither."
        )
    return analysis


class AFE(BaseFrontEnd):
    """ETSI's Advanced Front End (ES 202 050): c1 to c12, c0 and the log energy, after two passes of Wiener filtering.

    It takes samples within [-1, 1], and the level matters. n samples give ``n // hop_length - 6`` frames; those of
    leading digital silence are 0. Gradients hold its decisions constant. It works in float64 on the CPU, wherever its
    input is, and cannot be exported or traced. It agrees with the standard's program, but is not certified.

    Args:
        sample_rate: In Hz: 8000 or 16000.
        input_rate: Of the audio, in Hz, as in `Options`.
        equalize: Whether the blind equaliser removes the channel from c1 to c12.
        server: Gives the server's 39 features: c0 and the energy merged, velocity and acceleration. This part is
            unchecked: we had no program or output to compare it with. It drops no frame; see `speech_flags`.
        stages: Further stages for these features.
        append: A front-end whose features follow them, from the same audio before denoising, such as `DSCC`.
        deltas: 1 or 2 appends that many orders of deltas to all features.
        normalize: Applied last: ``"mean"``, ``"mean_var"``, ``"sliding_mean"``, ``"sliding_mean_var"``,
            ``"stored_mean"`` or ``"stored_mean_var"``, as in `Options`; a stage; or None.
        output_dtype: The features' type, whatever the input's.
        time_major: Gives ``(..., frames, n_features)``.

    Shape:
        ``(..., samples)`` to ``(..., 14, frames)``.

    Example:
        >>> frontend, audio = AFE(sample_rate=8000), 0.1 * torch.randn(8000)
        >>> frontend(audio).shape, frontend.speech_flags(audio).shape, frontend.denoised(audio).shape
        (torch.Size([14, 94]), torch.Size([94]), torch.Size([7680]))

    References:
        ETSI ES 202 050, "Distributed speech recognition; Advanced front-end feature extraction algorithm; Compression
        algorithms".
    """

    # The front-end that is appended, in a tuple, so that it is no submodule: its filterbank and stages already are.
    _parts: tuple[FrontEnd, ...] = ()

    def __init__(
        self,
        *,
        sample_rate: Literal[8000, 16000] = 8000,
        input_rate: int | None = None,
        equalize: bool = True,
        server: bool = False,
        stages: Sequence[Stage] = (),
        append: FrontEnd | None = None,
        deltas: int = 0,
        normalize: Normalization | Stage | None = None,
        output_dtype: torch.dtype | str | None = None,
        time_major: bool = False,
    ) -> None:
        if (rate := checked_rate(sample_rate)) not in (8000, 16000):
            raise ValueError(f"sample_rate={sample_rate} is not the AFE's. Use 8000 or 16000, and input_rate={rate}.")
        if not isinstance(stages, list | tuple):
            raise TypeError(f"stages must be a list of stages, not {stages!r}.")
        own = [*(_server_stages() if flag("server", server) else []), *stages]
        if append is None:
            analysis, bank = make_analysis({**DEFAULTS, "sample_rate": rate}), None
        else:
            analysis, bank = _analysis_of_appended(append, rate), append.filterbank
            bands = Select(N_FEATURES, N_FEATURES + bank.n_bands)
            own = [Branches([Select(0, N_FEATURES), *own], [bands, *append.stages])]
        self.equalize, self._parts = flag("equalize", equalize), () if append is None else (append,)
        framing = analysis.settings._replace(count_offset=(1 - BLOCKS_FOR_A_FRAME) * analysis.settings.hop_length)
        super().__init__(
            analysis._replace(settings=framing),
            bank,
            [*own, *closing_stages(deltas, normalize)],
            input_rate=input_rate,
            output_dtype=output_dtype,
            time_major=time_major,
        )

    def _source(self) -> AFESource:
        return AFESource(self._settings, self.sample_rate == 16000, self.equalize)

    def _sources(self, bands: Bands, stages: list[Stage], may_fold: bool) -> tuple[Sequence[Source], list[Stage]]:
        for part in self._parts:
            refuse_own_code("AFE", part)
        return [self._source(), bands] if self._parts else [self._source()], stages

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "degrade" and value:
            raise ValueError(
                "The AFE denoises the waveform, so it has no band energies to degrade. Add noise to audio."
            )
        super().__setattr__(name, value)

    def denoised(self, waveform: Tensor, lengths: Tensor | Sequence[int] | None = None) -> Tensor:
        """The waveform after both Wiener passes: always at 8 kHz, without the last 40 ms, and 0 past an item's end.

        Args:
            waveform: ``(..., samples)``.
            lengths: Each item's samples.
        """
        signal, lengths = self._flat_batch(waveform, lengths)
        final = self._settings._replace(count_offset=(1 - _BLOCKS_TO_DENOISE) * self.hop_length)
        blocks = torch.cat([piece.denoised for piece in self._source().pieces(signal, lengths)], 1)
        samples = placed_like(
            blocks[: len(signal), : count_frames(signal.shape[1], final)].flatten(1), signal, self.window
        )
        samples = masked(samples[:, None], None if lengths is None else BLOCK * count_frames(lengths, final))
        return samples.view(*waveform.shape[:-1], samples.shape[2])

    @torch.no_grad()
    def speech_flags(self, waveform: Tensor, lengths: Tensor | Sequence[int] | None = None) -> Tensor:
        """``(..., frames)``: True for the frames that the standard's detector keeps, before any `Stack`.

        Args:
            waveform: ``(..., samples)``.
            lengths: Each item's samples.
        """
        signal, lengths = self._flat_batch(waveform, lengths)
        measures = torch.cat(
            [activity.measures(piece.first_pass) for piece in self._source().pieces(signal, lengths)], 1
        )
        flags = torch.zeros(len(signal), count_frames(signal.shape[1], self._settings), dtype=torch.bool, device="cpu")
        for item, samples in enumerate([signal.shape[1]] * len(signal) if lengths is None else lengths.tolist()):
            frames, sounding = count_frames(samples, self._settings), signal[item, :samples] != 0
            first = int(sounding.byte().argmax()) // self.hop_length if sounding.any() else frames
            if first < frames:
                blocks = measures[item, first : frames + activity.DELAY]
                flags[item, first:frames] = flags.new_tensor(activity.speech_flags(blocks))
        return flags.view(*waveform.shape[:-1], flags.shape[1]).to(signal.device)

"""The rare options before the filterbank, in which other tools differ from us and from one another."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict

from .._checks import choice, known_keys, number, whole_number
from ..ops.settings import REFLECT, SYMMETRIC, ZEROS, Settings

PADDINGS = {"reflect": REFLECT, "zeros": ZEROS, "symmetric": SYMMETRIC}
FRAMINGS = ("whole", "whole_fft", "center", "center_drop_last", "same", "kaldi")


class Conventions(TypedDict, total=False):
    """The value of the ``conventions`` option, as a dict. Most front-ends need none of it.

    Attributes:
        framing: Where frames lie, and how many n samples give. ``"whole"`` (the default) takes whole windows, and
            ``"whole_fft"`` whole FFTs with the window in the middle. ``"center"`` is ``center=True``, with ``1 + n //
            hop`` frames, and ``"center_drop_last"`` has one fewer. ``"same"`` pads by ``(n_fft - hop) / 2`` each side,
            for ``n // hop`` frames. ``"kaldi"`` is ``snip_edges=false``, with ``(n + hop / 2) // hop``. A pair gives
            the samples to add before and after the item; a negative one leaves samples out.
        padding: What lies beyond an item's ends: ``"reflect"`` (the default), ``"zeros"``, or ``"symmetric"``, which
            repeats the end sample and is the default for ``"kaldi"``.
        preemphasis_over: ``"frame"`` (the default), or the ``"signal"`` before padding, with its first sample kept.
            ``"reflected_signal"`` takes the second sample as the first one's predecessor, as ECAPA's recipes do.
        input_scale: Multiplies the samples, before any dither. It is above 0, and 1 by default. 32768 gives Kaldi's
            16-bit values.
        spectrum_epsilon: Added to each bin's squared magnitude, before `power` applies. It is 0 by default.
    """

    framing: Literal["whole", "whole_fft", "center", "center_drop_last", "same", "kaldi"] | Sequence[int]
    padding: Literal["reflect", "zeros", "symmetric"]
    preemphasis_over: Literal["frame", "signal", "reflected_signal"]
    input_scale: float
    spectrum_epsilon: float


def _margins(settings: Settings, framing: Any) -> tuple[int, int]:
    """The samples added before and after an item, so that whole windows give the frames."""
    window, hop, n_fft = settings.win_length, settings.hop_length, settings.n_fft
    if isinstance(framing, tuple | list) and len(framing) == 2:
        before, after = (whole_number("A margin of framing", margin, -n_fft, window) for margin in framing)
        return before, after
    if choice("framing", framing, FRAMINGS) == "whole":
        return 0, 0
    if framing == "kaldi":
        before = window // 2 - hop // 2
        return before, window - hop + hop // 2 - before
    # As in torch.stft, the window sits in the middle of n_fft samples.
    margin = {"whole_fft": 0, "same": (n_fft - hop) // 2}.get(framing, n_fft // 2)
    lead = (n_fft - window) // 2
    return margin - lead, margin - (n_fft - window - lead) - (hop if framing == "center_drop_last" else 0)


def framed(settings: Settings, framing: Any, padding: str | None = None) -> Settings:
    before, after = _margins(settings, framing)
    padding = ("symmetric" if framing == "kaldi" else "reflect") if padding is None else padding
    return settings._replace(
        left_padding=before,
        count_offset=before + after + settings.hop_length - settings.win_length,
        padding=PADDINGS[choice("padding", padding, PADDINGS)],
    )


def with_conventions(settings: Settings, center: bool, conventions: Conventions | None) -> tuple[Settings, float]:
    """The settings under these conventions, and the input's scale."""
    given: Any = {} if conventions is None else conventions
    if not isinstance(given, Mapping):
        raise TypeError(f"conventions must be a dict, such as {{'framing': 'kaldi'}}, not {conventions!r}.")
    known_keys("conventions", given, Conventions.__annotations__)
    framing = given.get("framing", "center" if center else "whole")
    if center and framing != "center":
        raise ValueError(f"center=True contradicts framing={framing!r}. Leave center out.")
    over = choice("preemphasis_over", given.get("preemphasis_over", "frame"), ("frame", "signal", "reflected_signal"))
    if over != "frame" and settings.remove_dc:
        raise ValueError("remove_dc=True comes before a pre-emphasis, so it needs preemphasis_over='frame'.")
    settings = framed(settings, framing, given.get("padding"))._replace(
        signal_preemphasis=over != "frame" and settings.preemphasis != 0,
        mirrors_first_sample=over == "reflected_signal" and settings.preemphasis != 0,
        spectrum_epsilon=number("spectrum_epsilon", given.get("spectrum_epsilon", 0.0), 0, 1e30),
    )
    return settings, number("input_scale", given.get("input_scale", 1.0), 0, 1e12, above=True)

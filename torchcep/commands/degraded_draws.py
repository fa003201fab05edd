"""The work of `plot --degrade`: a picture of a few draws, and each as audio."""

from pathlib import Path

import soundfile
import torch
from torch import Tensor

from .._checks import whole_number
from .._files.guard import check_replaceable
from .._files.paths import atomic_path
from ..analysis.inversion import to_audio
from ..analysis.plots import plot_draws, save_figure
from ..core.base import BaseFrontEnd
from ..core.inspection import band_energies_of, plan_of

_ITERATIONS = 32


def write_draws(frontend: BaseFrontEnd, audio: Tensor, count: int, seed: int, out: Path) -> None:
    """The audio goes beside the picture. It is made from the band energies, and so sounds rougher than the original."""
    bands = band_energies_of(frontend)
    bands.degrade = frontend.degrade or True  # type: ignore[assignment]
    if bands.output_lengths(len(audio)) < 2:
        raise ValueError("The audio is too short to plot.")
    count = whole_number("--draws", count, 1, 20)
    paths = [out.with_name(f"{out.stem}-{number}.wav") for number in range(count + 1)]
    check_replaceable([out, *paths])
    torch.manual_seed(seed)
    with torch.no_grad():
        clean, draws = bands.eval()(audio), bands.train()(audio.expand(count, -1))
    assert bands.degrade is not None
    drawn = bands.degrade.last_conditions
    titles = [
        f"{item + 1}: {_in_words({name: float(each[item]) for name, each in drawn.items()})}" for item in range(count)
    ]
    energies = {"As it is": clean, **dict(zip(titles, draws, strict=True))}
    powers = {title: values ** (2 / plan_of(bands).settings.power) for title, values in energies.items()}
    save_figure(plot_draws(powers, len(audio) / bands.sample_rate), out)
    print(f"Wrote {out}.")
    for path, (title, values) in zip(paths, energies.items(), strict=True):
        waveform = to_audio(bands.eval(), values, iterations=_ITERATIONS)
        with atomic_path(path) as temporary, temporary.open("wb") as file:
            soundfile.write(
                file, (waveform / waveform.abs().max().clamp_min(1)).numpy(), bands.sample_rate, format="WAV"
            )
        print(f"Wrote {path}: {title.partition(': ')[2] or 'the clean bands, to compare'}.")


def _in_words(drawn: dict[str, float]) -> str:
    noise = f"recording {drawn['noise']:.0f}" if drawn["noise"] >= 0 else "babble" if drawn["babble"] else "noise"
    conditions = [
        (drawn["snr"] < torch.inf, f"{noise} at {drawn['snr']:.0f} dB"),
        (drawn["response"] >= 0, f"recorded room {drawn['response']:.0f}"),
        (drawn["rt60"] > 0, f"a room of {drawn['rt60']:.2f} s"),
        (drawn["channel"] > 0, f"a channel of {drawn['channel']:.0f} dB"),
        (drawn["band_limit"] > 0, "a band limit"),
        (True, f"formants {100 * (drawn['warp'] - 1):+.0f}%"),
    ]
    return ", ".join(words for happened, words in conditions if happened)

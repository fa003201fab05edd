"""Sarikaya and Hansen: errors against gamma, deviation in noise, phone separability and decoding speed."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy.stats import binomtest
from torch import Tensor

from ...analysis import compare_separability, plot_separability, three_part_gaussians
from ...analysis.plots import new_figure
from ...core.loading import from_config
from ..bench.conditions import CLEAN, Condition
from ..data.batches import padded
from ..models.alignment import SILENCE, frame_labels
from ..models.hmm import WordHMMs
from ..models.recognizer import load_recognizer
from .findings import (
    MODELS,
    Claim,
    Errors,
    Estimate,
    Systems,
    claims_table,
    errors_table,
    fewer_errors,
    noisy,
    reduction,
    table,
)
from .testbed import NOISES, NORMALIZED, Testbed

_GAMMAS = (0.04, 0.08, 0.15, 0.33, 0.67)
_LOG, _ROOT = {"type": "MFCC", "n_mels": 24, "power": 1.0}, {"type": "RootCepstrum"}
_PAIR = ("root 0.08", "log")
_NOISY = noisy(("white", *NOISES), (10,))
_BEAMS = (20, 30, 40, 50, 60, 70, 80, 90, 100, 115, 130, 150, 175, 200, 250, 300, 400, 600)
_SLACK = 0.005
_TIMINGS = 7


def _gamma_figure(systems: Systems) -> Any:
    figure, (axes,) = new_figure(1, 2, 9, 3.2)
    for axis, (title, conditions) in zip(axes, {"Clean": [CLEAN], "Five noises at 10 dB": _NOISY}.items(), strict=True):
        for model, label in MODELS.items():
            rates = [100 * systems[f"root {gamma}"][model].rate(*conditions) for gamma in _GAMMAS]
            (line,) = axis.semilogx(_GAMMAS, rates, "o-", label=label)
            axis.axhline(100 * systems["log"][model].rate(*conditions), color=line.get_color(), linestyle="--")
        axis.minorticks_off()
        axis.set_xticks(_GAMMAS, map(str, _GAMMAS))
        axis.set(title=f"{title} (dashed: the log)", xlabel="gamma", ylabel="errors, %")
    axes[0].legend()
    return figure


def _deviations(testbed: Testbed, recipe: dict[str, Any]) -> Errors:
    """The length of each speech frame's change in 0 dB white noise over its own length, summed for each speaker."""
    (clips, alignments), frontend = testbed.aligned, from_config(recipe)
    noise = Condition("noise", "white", 0, testbed.audio.noises_and_rooms.noises["white"].test)
    speakers = np.unique([clip.speaker for clip in clips.utterances], return_inverse=True)[1]
    sums, speech = np.zeros((3, speakers.max() + 1)), [phone for phone in testbed.phones() if phone != SILENCE]
    for index, segments in enumerate(alignments):
        audio = clips.read(index)
        spoken = frame_labels(segments, speech, frontend, len(audio))[0] >= 0
        clean, degraded = frontend(padded([audio, noise.apply(audio, index)])[0])[..., spoken]
        changes = [
            float(((degraded - clean)[first:].norm(dim=0) / clean[first:].norm(dim=0)).sum()) for first in (1, 0)
        ]
        sums[:, speakers[index]] += [*changes, int(spoken.sum())]
    return Errors({"c1 to c12": sums[:1], "c0 to c12": sums[1:2]}, sums[2])


def _separability(testbed: Testbed, phones: list[str], **options: Any) -> Tensor:
    def gaussians(recipe: dict[str, Any]) -> tuple[Tensor, Tensor]:
        frontend = from_config({**recipe, "deltas": 2, **options})

        def batches() -> Iterator[tuple[Tensor, ...]]:
            for index, segments in enumerate(testbed.aligned[1]):
                audio = testbed.aligned[0].read(index)
                yield frontend(torch.from_numpy(audio)), *frame_labels(segments, phones, frontend, len(audio))

        return three_part_gaussians(batches(), len(phones))

    return compare_separability(gaussians(_ROOT), gaussians(_LOG))


def _share_better(differences: Tensor) -> dict[str, Estimate | None]:
    test = binomtest(int((differences > 0).sum()), len(differences))
    return {"features": Estimate(100 * test.statistic, *(100 * bound for bound in test.proportion_ci(method="wilson")))}


class _Decoder:
    """One front-end's HMMs on one part of the words."""

    def __init__(self, testbed: Testbed, name: str, part: str) -> None:
        recognizer, clips = load_recognizer(testbed.folder("hmm", name)), testbed.audio.clips[part]
        assert isinstance(recognizer.acoustic, WordHMMs)
        self._model, units = recognizer.acoustic, np.array(recognizer.vocabulary.units)
        self._input = recognizer.features(*padded([clips.read(index) for index in range(len(clips))]))
        self._is_wrong = np.array([clip.text for clip in clips.utterances])[:, None] != units
        self._speakers = np.unique([clip.speaker for clip in clips.utterances], return_inverse=True)[1]

    def decode(self, beam: float | None) -> tuple[float, Errors, float]:
        """The error rate, the live states for each frame, and the seconds."""
        self._model.beam, started = beam, time.process_time()
        scores, live = self._model.search(self._model.mixtures(), *self._input)
        seconds = time.process_time() - started
        states, frames = (np.bincount(self._speakers, counts.numpy()) for counts in (live, self._input[1]))
        return (
            self._is_wrong[np.arange(len(scores)), scores.argmax(1)].mean(),
            Errors({"live": states[None]}, frames),
            seconds,
        )


def _decoding(testbed: Testbed) -> tuple[list[Claim], str]:
    """Each takes the narrowest beam that reaches, on the validation part, an accuracy that both can reach."""
    tuning = [_Decoder(testbed, name, "validation") for name in _PAIR]
    target = max(decoder.decode(None)[0] for decoder in tuning) + _SLACK
    beams = [next((beam for beam in _BEAMS if decoder.decode(beam)[0] <= target), _BEAMS[-1]) for decoder in tuning]
    root, log = (_Decoder(testbed, name, "test") for name in _PAIR)
    settings = {(_PAIR[0], beams[0]): root, (_PAIR[0], beams[1]): root, (_PAIR[1], beams[1]): log}
    rounds = [{key: decoder.decode(key[1]) for key, decoder in settings.items()} for _ in range(_TIMINGS)]
    claims, baseline = [], (_PAIR[1], beams[1])
    for how, ours in (("at equal accuracy", (_PAIR[0], beams[0])), ("at the same beam", (_PAIR[0], beams[1]))):
        savings = np.array([100 * (1 - results[ours][2] / results[baseline][2]) for results in rounds])
        # The extremes of seven timings bound their median with 98% confidence.
        saving = Estimate(float(np.median(savings)), savings.min(), savings.max())
        fewer_states = reduction(rounds[0][ours][1], rounds[0][baseline][1], "live")
        claims += [
            Claim(f"Fewer live states {how}", None, {"hmm": fewer_states}),
            Claim(f"Less decoding time {how}", 27.5, {"hmm": saving}),
        ]
    rows = ([*key, f"{100 * errors:.1f}", f"{live.rate('live'):.1f}"] for key, (errors, live, _) in rounds[0].items())
    return claims, table(["HMM", "Beam", "Test errors, %", "Live states a frame"], rows)


def experiment(testbed: Testbed) -> list[str]:
    recipes = {"log": {**_LOG, **NORMALIZED}, **{f"root {g}": {**_ROOT, "gamma": g, **NORMALIZED} for g in _GAMMAS}}
    systems = testbed.measure(recipes, noises=["white", *NOISES], snrs=[10])
    speed_claims, speed_table = _decoding(testbed)
    claims = [
        Claim("Gamma 0.08 makes fewer errors than the log, clean", None, fewer_errors(systems, *_PAIR, [CLEAN])),
        Claim("The same, in five noises at 10 dB", None, fewer_errors(systems, *_PAIR, _NOISY)),
        *speed_claims,
    ]
    root, log = _deviations(testbed, _ROOT), _deviations(testbed, _LOG)
    feature_claims = [
        Claim(
            f"Less deviation of {terms} at 0 dB ({root.rate(terms):.1%} against {log.rate(terms):.1%}; "
            "paper 23.5% against 34.2%)",
            31,
            {"features": reduction(root, log, terms)},
        )
        for terms in root.counts
    ]
    phones = testbed.phones(least_segments=20)
    plain, normalized = _separability(testbed, phones), _separability(testbed, phones, normalize="mean_var")
    feature_claims += [
        Claim(f"Share of the {len(phones)} phones better separated", 84, _share_better(plain), no_effect=50),
        Claim("The same, after mean and variance normalisation", 84, _share_better(normalized), no_effect=50),
    ]
    return [
        "## Root cepstrum (Sarikaya and Hansen)\n",
        claims_table(claims),
        claims_table(feature_claims, {"features": "Features alone, on model-labelled phones"}),
        errors_table(systems, {"Clean": [CLEAN], "Five noises at 10 dB": _NOISY}),
        speed_table,
        testbed.picture(_gamma_figure(systems), "claims_gamma", "Errors against gamma"),
        testbed.picture(
            plot_separability(plain, phones), "claims_separability", "Root against log cepstra, phone by phone"
        ),
    ]

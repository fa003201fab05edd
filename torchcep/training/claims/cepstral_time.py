"""Milner and Vaseghi: channels, and compensation for noise."""

from ..bench.conditions import CLEAN
from ..bench.evaluation import evaluate
from ..config import Bench
from ..models.recognizer import load_recognizer
from .findings import Claim, Errors, Systems, bootstrap, claims_table, errors_table, fewer_errors, noisy
from .testbed import Testbed, errors_of

_WHOLE = {"type": "CepstralTimeMatrix", "keep_c0": True, "keep_dc": True}
_WITH_DELTAS = "15 MFCCs with deltas"
_RECIPES = {
    "15 MFCCs": {"type": "MFCC", "n_ceps": 15},
    # Two orders of deltas span nine frames, as the matrix does.
    _WITH_DELTAS: {"type": "MFCC", "n_ceps": 15, "deltas": 2},
    "15 x 4": _WHOLE,
    "14 x 3": {"type": "CepstralTimeMatrix"},
}
_CHANNELS = ["telephone", "muffled", "resonant", "thin", "hollow", "tilted"]
_INVERTIBLE = [f"channel_{name}" for name in _CHANNELS if name != "telephone"]
_NOISES, _SNRS = ["helicopter", "street"], [10.0, 0.0]


def _rise_avoided(ours: Errors, baseline: Errors) -> float | None:
    rises = [system.rate(*_INVERTIBLE) - system.rate(CLEAN) for system in (ours, baseline)]
    return 100 * (1 - rises[0] / rises[1]) if rises[1] > 0 else None


def _with_compensation(testbed: Testbed, name: str) -> Systems:
    """Tests the HMMs that were trained under `name` again, with each method that acts on the models."""
    conditions = testbed.audio.noises_and_rooms.conditions(Bench(noises=_NOISES, snrs=_SNRS, channels=[]))
    systems = {}
    for method, compensation in (("Wiener filter", "wiener"), ("Model combination", "pmc")):
        recognizer = load_recognizer(testbed.folder("hmm", name), compensation=compensation)
        scores = evaluate(recognizer, testbed.audio.clips["test"], [each for each in conditions if each.kind != "room"])
        systems[method] = {"hmm": errors_of([scores.by_speaker()])}
    return systems


def experiment(testbed: Testbed) -> list[str]:
    filtered = testbed.measure(_RECIPES, channels=_CHANNELS, noises=_NOISES, snrs=_SNRS)
    claims = [
        Claim(
            f"14 x 3 avoids the rise in errors of {other} under five invertible channels",
            100,
            {
                model: bootstrap(_rise_avoided, errors, filtered[other][model])
                for model, errors in filtered["14 x 3"].items()
            },
        )
        for other in ("15 MFCCs", _WITH_DELTAS, "15 x 4")
    ]
    comparisons = [
        ("14 x 3", "15 MFCCs", "in a telephone band", ["channel_telephone"], 87),
        ("14 x 3", _WITH_DELTAS, "in a telephone band", ["channel_telephone"], None),
        ("14 x 3", _WITH_DELTAS, "under the five channels", _INVERTIBLE, None),
        ("15 x 4", _WITH_DELTAS, "with no channel", [CLEAN], None),
    ]
    claims += [
        Claim(f"{ours}: fewer errors than {other} {where}", paper, fewer_errors(filtered, ours, other, conditions))
        for ours, other, where, conditions, paper in comparisons
    ]

    # The paper's speech has one level. Across speakers, c0 spreads too widely for the log-normal approximation.
    arms = {
        "No compensation": _WHOLE,
        "Frame subtraction": {**_WHOLE, "subtraction": {"type": "SpectralSubtraction"}},
        "Modulation subtraction": {**_WHOLE, "subtraction": {"type": "ModulationSubtraction"}},
    }
    compensated = testbed.measure(arms, level="equalised", noises=_NOISES, snrs=_SNRS)
    compensated |= _with_compensation(testbed, "No compensation")
    in_noise = noisy(_NOISES, _SNRS)
    claims += [
        Claim(f"{name}: fewer errors in noise", None, fewer_errors(compensated, name, "No compensation", in_noise))
        for name in list(compensated)[1:]
    ]
    compensated["15 MFCCs"] = filtered["15 MFCCs"]
    for method, errors in _with_compensation(testbed, "15 MFCCs").items():
        name = f"{method}, on 15 MFCCs"
        compensated[name] = errors
        claims.append(
            Claim(f"{name}: fewer errors in noise", None, fewer_errors(compensated, name, "15 MFCCs", in_noise))
        )
    return [
        "## Cepstral-time matrix (Milner and Vaseghi)\n",
        claims_table(claims),
        errors_table(filtered, {"Flat": [CLEAN], **{name: [f"channel_{name}"] for name in _CHANNELS}}),
        errors_table(compensated, {"Clean": [CLEAN], **{name: [name] for name in in_noise}}),
    ]

"""Jung: the decorrelation filter against Nadeu's filters and the plain cepstrum."""

import numpy as np
from scipy.signal import lfilter

from ..bench.conditions import CLEAN
from .findings import Claim, claims_table, errors_table, fewer_errors, noisy
from .testbed import Testbed

_SHARED = {"win_length": 320, "deltas": 1, "normalize": "mean"}
_FILTERS: dict[str, dict[str, object]] = {
    "H1": {"filter": "h1"},
    "H2": {"filter": "h2"},
    "D(z)": {},
    "D(z), eta 1/3": {"eta": 1 / 3},
    "D(z), 13 bands and no DCT": {"n_mels": 13, "n_ceps": None},
}
_NO_C0 = "No filter, no c0"
# D(z) removes each frame's level, so its fair baseline has none either.
_BASELINES = {
    "No filter": {"type": "MFCC", **_SHARED},
    _NO_C0: {"stages": ["Log", {"type": "DCT", "first": 1}], "n_mels": 23, **_SHARED},
}
_SNRS = [20, 15, 10]
_NOISY = noisy(["helicopter"], _SNRS)
# The paper's reductions when clean, and its least in helicopter noise.
_PAPER = {"H1": (26.9, 1.3), "H2": (8.4, 31.2), "D(z)": (37.0, 39.3)}


def experiment(testbed: Testbed) -> list[str]:
    filtered = {name: {"type": "DecorrelatedCepstrum", **options, **_SHARED} for name, options in _FILTERS.items()}
    # Starting the recursion from zeros, as H1 and H2 do, lets the frame's level through.
    from_zeros = {"type": "Project", "matrix": lfilter([0.5, -0.5], [1.5, -0.5], np.eye(23), axis=0).tolist()}
    filtered["D(z), zeros outside"] = {"stages": ["Log", from_zeros, "DCT"], "n_mels": 23, **_SHARED}
    systems = testbed.measure({**_BASELINES, **filtered}, noises=["helicopter"], snrs=_SNRS)
    claims = []
    for name in filtered:
        clean, in_noise = _PAPER[name.partition(",")[0]]
        claims.append(Claim(f"{name}: fewer errors, clean", clean, fewer_errors(systems, name, "No filter", [CLEAN])))
        claims.append(
            Claim(
                f"{name}: fewer errors in helicopter noise", in_noise, fewer_errors(systems, name, "No filter", _NOISY)
            )
        )
    claims += [
        Claim(f"D(z): fewer errors than with no c0, {where}", paper, fewer_errors(systems, "D(z)", _NO_C0, conditions))
        for where, conditions, paper in zip(("clean", "in that noise"), ([CLEAN], _NOISY), _PAPER["D(z)"], strict=True)
    ]
    claims += [
        Claim(f"D(z) beats {other} in that noise", None, fewer_errors(systems, "D(z)", other, _NOISY))
        for other in ("H1", "H2")
    ]
    return [
        "## Decorrelation filter (Jung)\n",
        claims_table(claims),
        errors_table(systems, {name: [name] for name in (CLEAN, *_NOISY)}),
    ]

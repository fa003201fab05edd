"""The instructions and modifiers that the simulator implements. It refuses a kernel with any other."""

import functools

from tests.gpu.arithmetic import TYPES

_MEMORY = "global shared shared::cta v2 v4"
_MATRICES = "sync aligned m8n8 x1 x2 x4 shared shared::cta"
_MODIFIERS = {
    **dict.fromkeys(("and", "or", "xor", "not", "shl", "shr", "rem", "mov", "selp", "copysign"), ""),
    **dict.fromkeys(("bfe", "bfi", "prmt", "ret", "exit"), ""),
    **dict.fromkeys(("add", "sub"), "rn ftz"),
    **dict.fromkeys(("neg", "abs"), "ftz"),
    **dict.fromkeys(("min", "max"), "ftz relu"),
    **dict.fromkeys(("ex2", "lg2", "rsqrt", "rcp", "sqrt"), "rn approx ftz"),
    **dict.fromkeys(("ldmatrix", "stmatrix"), _MATRICES),
    **dict.fromkeys(("bar", "barrier"), "sync cta aligned warp"),
    "mul": "rn ftz lo hi wide",
    "mad": "lo hi wide",
    "fma": "rn rm ftz sat",
    "div": "rn full approx ftz",
    "setp": "eq ne lt le gt ge lo ls hi hs equ neu ltu leu gtu geu nan num ftz",
    "cvt": "rn rzi rni rmi rpi sat ftz",
    "cvta": "to global",
    "shf": "l r wrap clamp",
    "shfl": "sync bfly idx up down",
    "redux": "sync max min add",
    "bra": "uni",
    "ld": f"{_MEMORY} param param::entry nc",
    "st": _MEMORY,
}


@functools.cache
def check_simulated(name, modifiers):
    if name not in _MODIFIERS or set(modifiers) - {*TYPES, *_MODIFIERS[name].split()}:
        raise NotImplementedError(f"{'.'.join((name, *modifiers))} is not simulated")

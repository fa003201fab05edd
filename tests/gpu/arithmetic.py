"""PTX's instructions that compute one register from others. Approximate ones are exact here."""

import functools

import numpy as np

from tests.gpu.memory import Fault

TYPES = {
    **{
        f"{kind}{bits}": np.dtype(f"{code}{bits // 8}") for kind, code in ("bu", "uu", "si") for bits in (8, 16, 32, 64)
    },
    **{f"f{bits}": np.dtype(f"f{bits // 8}") for bits in (16, 32, 64)},
    "bf16": np.dtype("u2"),
    "pred": np.dtype(bool),
}
_PLAIN = {
    "add": np.add, "sub": np.subtract, "and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor,
    "neg": np.negative, "abs": np.abs, "not": np.invert, "ex2": np.exp2, "lg2": np.log2, "sqrt": np.sqrt,
    "rcp": np.reciprocal, "rsqrt": lambda a: 1 / np.sqrt(a), "copysign": lambda a, b: np.copysign(b, a),
    "min": np.fmin, "max": np.fmax, "mov": lambda a: a, "cvta": lambda a: a,
}  # fmt: skip
_COMPARISONS = {
    "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal,
    "lo": np.less, "ls": np.less_equal, "hi": np.greater, "hs": np.greater_equal,
}  # fmt: skip
_ROUNDINGS = {"rzi": np.trunc, "rni": np.rint, "rmi": np.floor, "rpi": np.ceil}


def compute(name, modifiers, operands, read, active):
    """`read(operand, type)` gives a value for each thread, or one for all."""
    kind = modifiers[-1]
    if "ftz" in modifiers:
        read = _flushing_subnormals(read)
    if name == "mul" and kind[0] == "f":
        return read(operands[0], kind) * read(operands[1], kind)
    if name in _SPECIAL:
        return _SPECIAL[name](modifiers, kind, operands, read)
    values = [read(operand, kind) for operand in operands]
    if name in ("div", "rem"):
        return _divide(name, *values, active)
    if name == "fma":
        return _fused_multiply_add(modifiers, *values)
    result = functools.reduce(_PLAIN[name], values) if len(values) > 1 else _PLAIN[name](*values)
    return np.maximum(result, 0) if "relu" in modifiers else result


def _flushing_subnormals(read):
    def flushed(operand, kind):
        value = read(operand, kind)
        return np.where(np.abs(value) < 2.0**-126, 0 * value, value) if kind == "f32" else value

    return flushed


def _divide(name, a, b, active):
    if a.dtype.kind == "f":
        return a / b
    if (active & (b == 0)).any():
        raise Fault("an integer division by zero")
    rest = np.fmod(a, b)
    return rest if name == "rem" else (a - rest) // b


def _fused_multiply_add(modifiers, a, b, c):
    exact = a.astype("f8") * b + c
    result = exact.astype(a.dtype)
    if "rm" in modifiers:
        result = np.where(result > exact, np.nextafter(result, a.dtype.type(-np.inf)), result)
    return result.clip(0, 1) if "sat" in modifiers else result


def _multiply(modifiers, kind, operands, read):
    a, b = (read(operand, kind) for operand in operands[:2])
    bits = 8 * a.itemsize
    if "hi" in modifiers:
        product = ((a.astype(object) * b.astype(object) >> bits) % 2**bits).astype("u8").astype(a.dtype)
    else:
        kind = f"{kind[0]}{2 * bits}" if "wide" in modifiers else kind
        product = a.astype(TYPES[kind]) * b.astype(TYPES[kind])
    return product + read(operands[2], kind) if len(operands) == 3 else product


def _compare(modifiers, kind, operands, read):
    a, b = (read(operand, kind) for operand in operands)
    test, has_nan = modifiers[0], (a != a) | (b != b)
    if test in ("nan", "num"):
        return has_nan if test == "nan" else ~has_nan
    result = _COMPARISONS[test[:2]](a, b)
    return result | has_nan if test[2:] == "u" else result & ~has_nan


def _select(modifiers, kind, operands, read):
    return np.where(read(operands[2], "pred"), read(operands[0], kind), read(operands[1], kind))


def _shift_left(modifiers, kind, operands, read):
    return np.left_shift(read(operands[0], kind), read(operands[1], "u32").clip(0, 64).astype(TYPES[kind]))


def _shift_right(modifiers, kind, operands, read):
    return np.right_shift(read(operands[0], kind), read(operands[1], "u32").clip(0, 64).astype(TYPES[kind]))


def _convert(modifiers, kind, operands, read):
    value, target = read(operands[0], kind), TYPES[modifiers[-2]]
    if kind == "bf16":
        value = (value.astype("u4") << 16).view("f4")
    for mode in set(modifiers) & set(_ROUNDINGS):
        value = _ROUNDINGS[mode](value)
    if value.dtype.kind == "f" and target.kind != "f":
        value = np.nan_to_num(value.astype("f8")).clip(np.iinfo(target).min, np.iinfo(target).max)
    return (np.nan_to_num(value).clip(0, 1) if "sat" in modifiers and target.kind == "f" else value).astype(target)


def _extract_bits(modifiers, kind, operands, read):
    value, first, count = read(operands[0], kind), *(read(each, "u32").astype(TYPES[kind]) for each in operands[1:])
    return (value << (8 * value.itemsize - first - count)) >> (8 * value.itemsize - count)


def _insert_bits(modifiers, kind, operands, read):
    new, old = (read(each, kind) for each in operands[:2])
    first, count = (read(each, "u32").astype(TYPES[kind]) for each in operands[2:])
    field = ((1 << count) - 1) << first
    return old & ~field | (new << first) & field


def _permute_bytes(modifiers, kind, operands, read):
    low, high, choices = (read(each, "b32").astype("u8") for each in operands)
    result = 0
    for place in range(4):
        choice = choices >> 4 * place & 15
        byte = (low | high << 32) >> 8 * (choice & 7) & 255
        result = result | np.where(choice & 8, 255 * (byte >> 7), byte) << 8 * place
    return result.astype("u4")


def _funnel_shift(modifiers, kind, operands, read):
    low, high, by = (read(each, "b32").astype("u8") for each in operands)
    both, by = low | high << 32, by & 31 if "wrap" in modifiers else np.minimum(by, 32)
    return ((both << by) >> 32 if "l" in modifiers else both >> by).astype("u4")


_SPECIAL = {
    "mul": _multiply, "mad": _multiply, "setp": _compare, "selp": _select, "shl": _shift_left, "shr": _shift_right,
    "cvt": _convert, "bfe": _extract_bits, "bfi": _insert_bits, "prmt": _permute_bytes, "shf": _funnel_shift,
}  # fmt: skip

"""Global means and standard deviations from Kaldi's and FunASR's files."""

import re
import struct
from pathlib import Path

import numpy as np

from .._files.paths import StrPath, read_text

# What Kaldi's apply-cmvn allows.
_LEAST_VARIANCE = 1e-20
# An optional key, the binary mark, the type of matrix, and its two sizes, each after a byte that gives its width.
_BINARY_MATRIX = re.compile(rb"(?:[!-~]+ )?\0B([DF])M \x04(.{4})\x04(.{4})", re.DOTALL)
_COMPONENT = r"<{}>[^\[\]]*\[([^\[\]]*)\]"


def read_statistics(path: StrPath) -> tuple[np.ndarray, np.ndarray]:
    """Each channel's mean and standard deviation."""
    data = Path(path).read_bytes()
    header = _BINARY_MATRIX.match(data)
    text = "" if header else read_text(path)
    try:
        if header:
            return _from_sums(_binary_matrix(header, data[header.end() :]))
        return _from_network(text) if "<" in text else _from_sums(_text_matrix(text))
    except ValueError as error:
        raise ValueError(f"Cannot read statistics from {path}: {error}") from None


def _numbers(text: str) -> np.ndarray:
    values = np.array([float(word) for word in text.split()])
    if not np.isfinite(values).all():
        raise ValueError("it holds NaN or infinity.")
    return values


def _binary_matrix(header: re.Match[bytes], body: bytes) -> np.ndarray:
    kind, *sizes = header.groups()
    dtype, (rows, columns) = np.dtype("<f8" if kind == b"D" else "<f4"), struct.unpack("<ii", b"".join(sizes))
    if rows != 2 or len(body) != rows * columns * dtype.itemsize:
        raise ValueError("it must hold one whole matrix of two rows. Sum those of several speakers with sum-matrices.")
    return np.frombuffer(body, dtype).reshape(rows, columns).astype(np.float64)


def _text_matrix(text: str) -> np.ndarray:
    found = re.findall(r"\[([^\[\]]*)\]", text)
    rows = [_numbers(line) for matrix in found for line in matrix.splitlines() if line.strip()]
    if len(found) != 1 or len(rows) != 2 or len(rows[0]) != len(rows[1]):
        raise ValueError(
            "expected Kaldi's one matrix of two equal rows in [ ], or FunASR's <AddShift> and <Rescale>. "
            "Sum the matrices of several speakers with sum-matrices."
        )
    return np.stack(rows)


def _from_sums(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first row holds the sums and then the number of frames, and the second the sums of squares and then 0."""
    sums, squares = matrix
    if len(sums) < 2 or not sums[-1] >= 1 or squares[-1] != 0:
        raise ValueError("its rows must end in the number of frames and in 0, as those of compute-cmvn-stats do.")
    mean = sums[:-1] / sums[-1]
    return mean, np.sqrt((squares[:-1] / sums[-1] - mean * mean).clip(min=_LEAST_VARIANCE))


def _from_network(text: str) -> tuple[np.ndarray, np.ndarray]:
    """A shift that is added, and then a factor."""
    steps = [name for name in re.findall(r"<(\w+)>", text) if name not in ("Nnet", "LearnRateCoef", "Splice")]
    splices = [_numbers(offsets).tolist() for offsets in re.findall(_COMPONENT.format("Splice"), text)]
    shifts, factors = (re.findall(_COMPONENT.format(name), text) for name in ("AddShift", "Rescale"))
    if steps != ["AddShift", "Rescale"] or not shifts or not factors or any(each != [0] for each in splices):
        raise ValueError("expected <AddShift> and then <Rescale>, each with its values in [ ], and no other step.")
    shift, factor = _numbers(shifts[0]), _numbers(factors[0])
    declared = {int(size) for size in re.findall(r"<(?:AddShift|Rescale)>\s+(\d+)", text)}
    if {len(shift), len(factor), *declared} != {len(shift)} or not (factor > 0).all():
        raise ValueError(
            f"it has {len(shift)} shifts and {len(factor)} factors. Both must be as many as declared, and the factors "
            "above 0."
        )
    return -shift, 1 / factor

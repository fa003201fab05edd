import kaldiio
import numpy as np
import pytest
import torch

from tests.support import close
from torchcep import stages

FRAMES = np.random.default_rng(0).normal([[3.0], [-20.0]], [[0.5], [4.0]], (2, 50))

SUMS = np.array([[*FRAMES.sum(1), 50], [*(FRAMES**2).sum(1), 0]])

MVN = """<Nnet>
<Splice> 2 2
[ 0 ]
<AddShift> 2 2
<LearnRateCoef> 0 [ -3 20 ]
<Rescale> 2 2
<LearnRateCoef> 0 [ 2 .25 ]
</Nnet>
"""


@pytest.mark.parametrize(
    "write",
    [
        lambda path: kaldiio.save_mat(path, SUMS),
        lambda path: kaldiio.save_mat(path, SUMS.astype(np.float32)),
        lambda path: kaldiio.save_ark(path, {"global": SUMS}),
        lambda path: kaldiio.save_ark(path, {"global": SUMS}, text=True),
    ],
)
def test_kaldis_statistics(write, tmp_path):
    write(str(tmp_path / "cmvn"))
    centered = FRAMES - FRAMES.mean(1, keepdims=True)
    for variance, expected in ((True, centered / FRAMES.std(1, keepdims=True)), (False, centered)):
        close(stages.FixedNormalize.from_file(tmp_path / "cmvn", variance=variance)(torch.tensor(FRAMES)), expected)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_funasrs_statistics(encoding, tmp_path):
    (tmp_path / "am.mvn").write_text(MVN, encoding, newline="\r\n")
    close(
        stages.FixedNormalize.from_file(tmp_path / "am.mvn")(torch.tensor(FRAMES)),
        (FRAMES - [[3], [-20]]) * [[2], [0.25]],
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "one matrix"),
        ("a [ 1 2\n 3 0 ]\nb [ 1 2\n 3 0 ]", "several speakers"),
        ("[ 1 2 3\n 4 5 6 ]", "number of frames"),
        ("[ 1,5 2\n 4 0 ]", "1,5"),
        (MVN.replace("[ 0 ]", "[ -1 0 1 ]"), "no other step"),
        (MVN.replace("-3 20", "-3"), "1 shifts and 2 factors"),
        (MVN[:95], "Rescale"),
        ("\0BDM \x04\x02\0\0\0\x04\x03\0\0\0short", "whole matrix"),
    ],
)
def test_wrong_statistics_name_the_file_and_the_cause(text, message, tmp_path):
    (tmp_path / "cmvn").write_text(text)
    with pytest.raises(ValueError, match=f"cmvn: .*{message}"):
        stages.FixedNormalize.from_file(tmp_path / "cmvn")

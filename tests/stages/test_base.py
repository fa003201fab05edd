import pytest
import torch

from tests.support import close
from torchcep import stages


def test_stages_work_alone_on_any_leading_dimensions():
    values, lengths = torch.rand(2, 3, 20, 15), torch.tensor([15, 4])
    chain = stages.Chain(stages.Log(), stages.DCT(5), stages.Deltas(), stages.Normalize())
    result = chain(values, lengths)
    assert result.shape == (2, 3, 10, 15) and not result[1, ..., 4:].any()
    close(result[1, 2, :, :4], chain(values[1, 2, :, :4]))
    with pytest.raises(ValueError, match="sized for 20 channels"):
        chain(values.mT)
    with pytest.raises(RuntimeError, match=r"bind\(20\)"):
        stages.Root(learn=True, per_band=True)(values)

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchcep import stages


def test_stacking_with_lengths_and_in_streams():
    @given(st.integers(1, 6), st.integers(1, 8), st.integers(0, 5), st.booleans(), st.booleans(), st.integers(0, 30))
    def check(frames, stride, before, zeros, by_channel, length):
        before, values = before % frames, torch.randn(2, 3, 30)
        stage = stages.Stack(
            frames,
            stride,
            before=before,
            padding="zeros" if zeros else "repeat",
            order="by_channel" if by_channel else "by_frame",
        )
        result, count = stage(values, [30, length]), -(-length // stride)
        assert result.shape == (2, 3 * frames, -(-30 // stride)) and stage.output_lengths(length) == count
        assert not result[1, :, count:].any()
        if length:
            padded = np.pad(values[1, :, :length], ((0, 0), (before, frames)), "constant" if zeros else "edge")
            joined = [
                padded[:, t * stride : t * stride + frames].ravel("C" if by_channel else "F") for t in range(count)
            ]
            stream = stage.stream()
            pieces = [
                *(stream.push(piece, False) for piece in values[1:, :, :length].split(2, -1)),
                stream.push(None, True),
            ]
            for found in (result[1, :, :count], torch.cat([piece for piece in pieces if piece is not None], -1)[0]):
                assert np.array_equal(found, np.stack(joined, 1))

    check()

import pytest
import torch


@pytest.fixture
def agree(record_property):
    """Compares, and records the difference for the summary at the end."""

    def check(name, ours, theirs, tolerance):
        ours, theirs = (torch.as_tensor(values).detach().double() for values in (ours, theirs))
        torch.testing.assert_close(ours, theirs, atol=tolerance, rtol=0)
        record_property(name, float((ours - theirs).abs().max()))

    return check


@pytest.fixture(scope="session")
def clips(speech):
    """Of lengths with an odd and an even number of frames, the longest not first."""
    return [speech[3000:16_217], 0.5 * speech[20_000:51_000], speech[9000:17_800].flip(0)]


@pytest.fixture(scope="session")
def batch(clips):
    """The clips, and their lengths. The padding is NaN, so that no feature can depend on it."""
    padded = torch.nn.utils.rnn.pad_sequence(clips, batch_first=True, padding_value=torch.nan)
    return padded, torch.tensor([len(clip) for clip in clips])

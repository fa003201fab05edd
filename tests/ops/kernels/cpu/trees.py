"""Random trees of the stages that the C++ runs, for Hypothesis to draw."""

import torch
from hypothesis import strategies as st

from torchcep import stages

_MOST_CHANNELS = 60


def linear(n_channels, draw):
    return stages.Project(torch.linspace(1, 99, (rows := draw(st.integers(1, 20))) * n_channels).view(rows, -1).sin())


def selection(n_channels, draw):
    start = draw(st.integers(0, n_channels - 1))
    return stages.Select(start, draw(st.integers(start + 1, n_channels)))


def stack(draw, stride):
    frames = draw(st.integers(1, 3))
    return stages.Stack(
        frames,
        stride,
        before=draw(st.integers(0, frames - 1)),
        padding=draw(st.sampled_from(["repeat", "zeros"])),
        order=draw(st.sampled_from(["by_frame", "by_channel"])),
    )


# Ranks and suppression choose, so a rounding before them could change their result. They come only first.
ON_ENERGIES = [
    lambda n, draw: stages.Root(0.3, learn=True, per_band=draw(st.booleans()), box_cox=draw(st.booleans())),
    lambda n, draw: stages.Log(),
    lambda n, draw: stages.NormalizeEnergy(learn=True),
    lambda n, draw: stages.NormalizePower(mean="first_frame"),
    lambda n, draw: stages.SuppressNoise(start_frame=draw(st.integers(0, 2))),
]
ON_ANY_VALUES = [
    linear,
    selection,
    lambda n, draw: stages.Difference(draw(st.sampled_from([1, 3, 40]))),
    lambda n, draw: stages.Deltas(draw(st.integers(1, 2))),
    lambda n, draw: stages.TemporalDCT(5, 2),
    lambda n, draw: stages.Rescale(-0.5, 2.0),
    lambda n, draw: stages.FixedNormalize(
        torch.linspace(-1, 1, n), draw(st.sampled_from([2.0, torch.linspace(1, 3, n)]))
    ),
    lambda n, draw: stack(draw, stride=1),
    lambda n, draw: stages.Normalize(window=draw(st.integers(1, 70)), variance_epsilon=0.5),
]
ON_WHOLE_ENERGIES = [
    lambda n, draw: stages.Gaussianize(pooled=draw(st.booleans())),
    lambda n, draw: stages.LimitRange(5.0),
    lambda n, draw: stages.NormalizeGain(per_band=draw(st.booleans())),
]
ON_WHOLE_VALUES = [lambda n, draw: stages.Normalize(pooled=draw(st.booleans()), variance_epsilon=0.5)]


def draw_chain(draw, n_channels, streams, on_energies=True, depth=2):
    chain = []
    for _ in range(draw(st.integers(int(depth == 2), 3))):
        if depth and draw(st.integers(0, 2)) == 0:
            chain.append(
                stages.Branches(*(draw_chain(draw, n_channels, streams, on_energies, depth - 1) for _ in range(2)))
            )
        else:
            usual, whole = (ON_ENERGIES, ON_WHOLE_ENERGIES) if on_energies else (ON_ANY_VALUES, ON_WHOLE_VALUES)
            chain.append(draw(st.sampled_from(usual if streams else whole + usual))(n_channels, draw))
        n_channels, on_energies = chain[-1].bind(n_channels), False
        if n_channels > _MOST_CHANNELS:
            break
        # Branches must agree in their frame rate, so only the outermost chain changes it.
        if depth == 2 and draw(st.booleans()):
            chain.append(stack(draw, draw(st.sampled_from([2, 3, 11]))))
            n_channels = chain[-1].bind(n_channels)
    return chain

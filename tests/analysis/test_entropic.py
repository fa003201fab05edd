import weakref

import numpy as np
import pytest
import torch
from scipy import stats

import torchcep
from tests import formulas
from tests.support import babble
from torchcep import design_entropic_filterbank as design


def brute_force(clips, labels, n_filters, levels, by_width):
    """The paper's steps, recomputing every distance at every merge."""
    classes, bins = sorted(set(np.concatenate(labels)) - {-1}), list(range(1, 32))
    counts = np.zeros((33, len(classes), 100))
    for clip, frame_labels in zip(clips, labels, strict=True):
        for power, label in zip(formulas.spectrum(clip, 64, 32, 64).T, frame_labels, strict=True):
            cepstrum = np.fft.irfft(np.log(power / power.max() + 1e-12))
            cepstrum[10:-9] = 0
            smooth = np.exp(np.fft.rfft(cepstrum).real)
            scaled = smooth / smooth.max() if levels == "linear" else 1 + 10 * np.log10(smooth / smooth.max()) / 80
            if label >= 0:
                counts[range(33), classes.index(label), np.clip(100 * scaled, 0, 99).astype(int)] += 1
    shares = counts[0].sum(1) / counts[0].sum()

    def distance(first, second):
        p, q = (np.maximum(counts[band].sum(0), 0.01) for band in (first, second))
        return shares @ (stats.entropy(p, q, axis=1) + stats.entropy(q, p, axis=1)) / 2

    def cost(first, second):
        return distance(first, second) * (stats.hmean([len(first), len(second)]) if by_width else 1)

    bands = [[k] for k in bins]
    while len(bands) > n_filters:
        at = int(np.argmin([cost(bands[i], bands[i + 1]) for i in range(len(bands) - 1)]))
        bands[at : at + 2] = [bands[at] + bands[at + 1]]
    return [
        20,
        *(250 * min(band, key=lambda k: round(sum(distance([k], [j]) for j in band), 9)) for band in bands),
        8000,
    ]


@pytest.mark.parametrize(("levels", "by_width"), [("linear", False), ("db", False), ("db", True)])
def test_agrees_with_brute_force(levels, by_width):
    audio, lengths, labels = babble(3, 3200), [3200, 2000, 3200], torch.randint(-1, 3, (3, 99))
    batches = [(audio[:2], lengths[:2], labels[:2]), (audio[2], None, labels[2])]
    edges = design(
        iter(batches), 7, win_length=64, hop_length=32, n_smoothing=10, levels=levels, weigh_by_width=by_width
    )
    frames = [row[: 1 + (n - 64) // 32].numpy() for row, n in zip(labels, lengths, strict=True)]
    assert edges.tolist() == brute_force(
        [row[:n] for row, n in zip(audio, lengths, strict=True)], frames, 7, levels, by_width
    )


@pytest.mark.parametrize("labels", [None, ["a", "b"] * 4, torch.arange(8) % 2])
def test_finds_one_filter_for_each_planted_band(labels):
    boundaries, gains = torch.tensor([1500, 3000, 6000]), torch.tensor([1, 0.1, 0.5, 0.03])
    shape = gains[torch.bucketize(torch.fft.rfftfreq(16000, 1 / 16000), boundaries)]
    audio = torch.fft.irfft(torch.fft.rfft(torch.randn(8, 16000)) * shape)
    edges = design([(audio, None, labels)], 4, preemphasis=0.0, levels="db")
    assert torch.bucketize(edges[1:-1], boundaries).tolist() == [0, 1, 2, 3]


def test_batches_are_let_go_one_by_one():
    alive = []

    def batches():
        for seed in range(6):
            assert sum(reference() is not None for reference in alive) <= 1
            batch = babble(2, 2000, seed=seed)
            alive.append(weakref.ref(batch))
            yield batch

    assert len(design(batches(), 18)) == 20


def test_every_front_end_takes_the_edges_fixed_or_to_learn_from():
    edges = design([babble(4, 8000)], 22)
    for name in ("Fbank", "MFCC", "RootCepstrum", "DSCC", "CepstralTimeMatrix", "DecorrelatedCepstrum", "PNCC", "PCEN"):
        for learn in (False, True):
            frontend = getattr(torchcep, name)(edges=edges, learn_edges=learn)
            assert torch.equal(frontend.edges, edges) and frontend(babble(2000)).isfinite().all()


@pytest.mark.parametrize(
    ("batches", "options", "message"),
    [
        ([babble(2, 1000)], {"n_filters": 300}, "more filters than the 255 bins"),
        ([(babble(2, 1000), None, torch.zeros(2, 4, dtype=torch.int64))], {}, r"nor their frames, \(2, 5\)"),
        ([(babble(2, 1000), None, ["a"])], {}, "1 labels for 2 clips"),
        ([(babble(2, 1000), [5, 2000])], {}, "too long"),
        ([torch.zeros(2, 1000)], {}, "no frames"),
        ([], {}, "no frames"),
        ([babble(1000) * torch.nan], {}, "NaN"),
    ],
)
def test_impossible_input(batches, options, message):
    with pytest.raises(ValueError, match=message):
        design(batches, **options)

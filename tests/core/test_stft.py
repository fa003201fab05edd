"""stft and istft against torch's own."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchcep
from tests.support import babble, close, every_instruction_set, running_on

pytestmark = pytest.mark.filterwarnings("ignore:.*(window was not provided|shorter than the length|return_complex)")


def assert_same(ours, theirs, first, *others, **options):
    """With gradients, and in float64 for torch."""
    first = first.clone().requires_grad_()
    wide = {name: value.double() if isinstance(value, torch.Tensor) else value for name, value in options.items()}
    results = (
        ours(first, *others, **options),
        theirs(first.to(torch.promote_types(first.dtype, torch.float64)), *others, **wide),
    )
    found, expected = (torch.view_as_real(each) if each.is_complex() else each for each in results)
    close(found, expected, 1e-5)
    weights = torch.randn(found.shape)
    gradients = [torch.autograd.grad((each * weights).sum(), first)[0] for each in (found, expected)]
    close(*(torch.view_as_real(each) if each.is_complex() else each for each in gradients), 1e-5)


@every_instruction_set
def test_values_and_gradients_over_sizes_and_options(kernel, monkeypatch):
    torch_stft, torch_istft = torch.stft, torch.istft
    # So that nothing passes by being left to torch.
    monkeypatch.delattr(torch, "stft"), monkeypatch.delattr(torch, "istft")

    @settings(max_examples=60)
    @given(
        st.data(), st.sampled_from([4, 7, 15, 18, 50, 64, 105, 400, 441, 512, 882, 2048]), st.booleans(), st.booleans()
    )
    def check(data, n_fft, center, normalized):
        length = data.draw(st.integers(n_fft // 2 + 1, n_fft)) if center else n_fft
        hop = data.draw(st.integers(max(length // 8, 1), length // 2))
        audio = babble(*data.draw(st.sampled_from([(), (3,)])), n_fft + data.draw(st.integers(0, 30 * hop)))
        options = {"window": 0.5 + torch.rand(length), "center": center, "normalized": normalized}
        pad_mode = data.draw(st.sampled_from(["reflect", "constant"]))
        assert_same(
            torchcep.stft, torch_stft, audio, n_fft, hop, length, pad_mode=pad_mode, return_complex=True, **options
        )
        # Random values are no signal's spectrum, and have imaginary parts at the ends.
        spectrum = torch.randn_like(torchcep.stft(audio, n_fft, hop, length, **options)).contiguous()
        samples = data.draw(st.sampled_from([None, (spectrum.shape[-1] - 1) * hop + 1]))
        assert_same(torchcep.istft, torch_istft, spectrum, n_fft, hop, length, length=samples, **options)

    with running_on(kernel):
        check()


@pytest.mark.parametrize(
    "options",
    [
        {"n_fft": 22},
        {"onesided": False},
        {"pad_mode": "circular"},
        {"return_complex": False},
        {"win_length": 9, "center": False, "align_to_window": True},
    ],
    ids=str,
)
def test_rarer_options(options):
    assert_same(torchcep.stft, torch.stft, babble(2, 300), **{"n_fft": 32, "return_complex": True, **options})


def test_a_learned_window_second_derivatives_and_more_dimensions():
    audio, window = babble(2, 3, 690).requires_grad_(), (0.5 + torch.rand(60)).requires_grad_()

    def derivatives(library):
        spectrum = library.stft(audio.flatten(0, 1), 64, 16, 60, window, return_complex=True)
        loss = library.istft(spectrum * spectrum.abs(), 64, 16, 60, window, length=690).square().sum()
        first = torch.autograd.grad(loss, [audio, window], create_graph=True)
        return *first, *torch.autograd.grad(first[0].square().sum(), audio)

    for found, expected in zip(derivatives(torchcep), derivatives(torch), strict=True):
        close(found, expected)
    close(torchcep.istft(torchcep.stft(audio, 64), 64, length=690), audio)


def test_what_torch_refuses_is_refused():
    with pytest.raises(RuntimeError, match="do not cover"):
        torchcep.istft(torchcep.stft(babble(500), 64, center=False), 64, window=torch.hann_window(64), center=False)
    with pytest.raises(RuntimeError, match="Padding size"):
        torchcep.stft(babble(32), 64)

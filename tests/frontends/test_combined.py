import pytest
import torch

import torchcep
from tests.support import babble, close
from torchcep.ops.kernels.cpu import native

AUDIO = babble(9000)


def test_combined_front_ends_give_their_parts_features_from_one_fft(monkeypatch):
    parts = torchcep.PNCC(conventions={"preemphasis_over": "frame"}), torchcep.DSCC(win_length=409, n_fft=1024)
    expected, calls, fused = torch.cat([part(AUDIO) for part in parts]), [], native.kernel.fused
    monkeypatch.setattr(native.kernel, "fused", lambda *arguments: calls.append(1) or fused(*arguments))
    close(torchcep.Combined(*parts)(AUDIO), expected)
    assert len(calls) == 1


def test_parts_that_cannot_share_an_fft_say_why():
    with pytest.raises(ValueError, match=r"power \(1.0 and 2.0\)"):
        torchcep.Combined(torchcep.RootCepstrum(), torchcep.DSCC())


@pytest.mark.parametrize(
    "option",
    [
        *({"window": "hann"}, {"win_length": 320}, {"hop_length": 80}, {"n_fft": 1024}, {"center": True}),
        *({"preemphasis": 0.9}, {"remove_dc": True}, {"dither": 0.1}, {"sample_rate": 16001}),
    ],
    ids=str,
)
def test_parts_must_agree_on_each_thing_before_the_filterbank(option):
    with pytest.raises(ValueError, match=f"differ in {next(iter(option))}"):
        torchcep.Combined(torchcep.MFCC(), torchcep.MFCC(**option))


@pytest.mark.parametrize("owner", [torchcep.Combined, lambda part: torchcep.AFE(sample_rate=16000, append=part)])
@pytest.mark.parametrize("hooked", [lambda part: part, lambda part: part.stages])
def test_a_hook_that_would_be_lost_is_refused_whenever_it_is_added(owner, hooked):
    part = torchcep.MFCC()
    frontend = owner(part)
    hook = hooked(part).register_forward_hook(lambda *_: None)
    for use in (lambda: owner(part), lambda: frontend(AUDIO), frontend.stream):
        with pytest.raises(ValueError, match="would be lost"):
            use()
    hook.remove()
    expected = frontend(AUDIO)[-13:]
    part.stages[1].register_forward_hook(lambda stage, inputs, output: 2 * output)
    close(frontend(AUDIO)[-13:], 2 * expected)

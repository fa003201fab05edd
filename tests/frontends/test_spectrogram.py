import pytest
import torch

import torchcep
from tests.support import babble, close, every_instruction_set, running_on
from torchcep import stages


@every_instruction_set
@pytest.mark.parametrize(("n_fft", "power", "time_major"), [(512, 2, False), (441, 1, True), (4096, 1.5, False)])
def test_it_is_the_log_of_torchs_magnitudes(n_fft, power, time_major, kernel):
    options = {"window": "periodic_hann", "center": True, "preemphasis": 0, "power": power, "time_major": time_major}
    layer = torchcep.Spectrogram(stages.Log(epsilon=0.1), n_fft=n_fft, win_length=n_fft, hop_length=200, **options)
    audio = babble(2, 9001).requires_grad_()
    spectrum = torch.stft(audio.double(), n_fft, 200, window=torch.hann_window(n_fft).double(), return_complex=True)
    expected, weights = (spectrum.abs() ** power + 0.1).log(), torch.randn(spectrum.shape)
    with running_on(kernel):
        found = layer(audio).mT if time_major else layer(audio)
        close(found, expected, 1e-5)
        close(*(torch.autograd.grad((each * weights).sum(), audio)[0] for each in (found, expected)))


@pytest.mark.parametrize("option", [{"n_mels": 4}, {"f_min": 0}, {"learn_edges": True}, {"degrade": True}], ids=str)
def test_the_options_of_filters_are_refused(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        torchcep.Spectrogram(**option)


def test_it_can_be_inverted_and_not_combined():
    layer = torchcep.Spectrogram(power=1, input_rate=32000)
    features = layer(babble(8000))
    assert (layer(torchcep.to_audio(layer, features, iterations=20)) - features)[:230].norm() < 0.3 * features.norm()
    with pytest.raises(ValueError, match="Spectrogram has none"):
        torchcep.Combined(torchcep.Spectrogram(), torchcep.MFCC())

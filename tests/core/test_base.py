"""What every front-end promises, composed and compatible ones too."""

import copy
import io
import pickle

import numpy as np
import pytest
import torch
from scipy import signal
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchcep
from tests.support import FRONTENDS, babble, blank, close, every_frontend
from torchcep import compat, stages
from torchcep.stages.fitted import FittedStage

AUDIO = babble(3, 3000)
LENGTHS = torch.tensor([3000, 1234, 700])


@every_frontend
@pytest.mark.parametrize("backend", ["native", "reference"])
def test_an_item_does_not_depend_on_its_batch_or_padding(make, backend):
    frontend, lengths = make(), [3000, 1234, 700, 420, 100, 0]
    audio = babble(6, 3100) * torch.tensor([1000, 1, 0.001, 1, 1, 1])[:, None]
    padded = audio.where(torch.arange(3100) < torch.tensor(lengths)[:, None], torch.nan).requires_grad_()
    with torchcep.use_backend(backend):
        batch = frontend(padded, lengths)
        for item, length in enumerate(lengths):
            alone = frontend(audio[item, :length])
            assert alone.shape == (frontend.n_features, frontend.output_lengths(length))
            # The differences over time of a single frame are all 0, and so give no scale.
            close(batch[item, :, : alone.shape[1]], alone, 2e-4, scale=1 if alone.shape[1] == 1 else None)
            assert not batch[item, :, alone.shape[1] :].any()
    assert not torch.allclose(batch[0, :, :5], batch[1, :, :5], atol=1e-3)
    gradients = torch.autograd.grad(batch.square().sum(), [padded, *frontend.parameters()])
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert gradients[0][0].any() and not gradients[0][padded.isnan()].any()


@every_frontend
@pytest.mark.parametrize("backend", ["native", "reference"])
def test_finite_audio_gives_finite_features_and_gradients(make, backend):
    frontend, square = make(), (torch.arange(3000) % 50 < 25) * 2.0 - 1
    ends_in_silence = torch.cat([AUDIO[0, :800], torch.zeros(2200)])
    hard = torch.stack(
        [0 * square, square, 32767 * square, square.abs(), 1e-20 * square, ends_in_silence, ends_in_silence.flip(0)]
    )
    for audio in (hard, hard[:, : frontend.win_length], hard[:, :100], hard[:, :0], hard[:0]):
        audio = audio.clone().requires_grad_()
        with torchcep.use_backend(backend):
            features = frontend(audio)
        assert features.shape == (len(audio), frontend.n_features, frontend.output_lengths(audio.shape[1]))
        gradients = torch.autograd.grad(
            features, [audio, *frontend.parameters()], torch.randn_like(features), materialize_grads=True
        )
        assert all(tensor.isfinite().all() for tensor in (features, *gradients))


@every_frontend
def test_arithmetic_is_float32_whatever_autocast_or_half_say(make):
    frontend, loud = make(), (30_000 * AUDIO).half()
    expected = frontend(loud.float(), LENGTHS)
    for backend in ("native", "reference"):
        with torch.autocast("cpu", torch.float16), torchcep.use_backend(backend):
            close(frontend(loud, LENGTHS), expected)
    assert torch.equal(frontend.half()(loud.float(), LENGTHS), expected)
    assert torch.equal(frontend.float()(loud.float(), LENGTHS), expected)
    model = torch.nn.Sequential(frontend, torch.nn.Conv1d(frontend.n_features, 2, 1)).bfloat16()
    assert model(AUDIO.bfloat16()).dtype == torch.bfloat16


@every_frontend
def test_state_dict_holds_only_learned_and_fitted_values(make):
    frontend = make()
    fitted = tuple(f"{name}." for name, module in frontend.named_modules() if isinstance(module, FittedStage))
    learned = {name for name in frontend.state_dict() if not name.startswith(fitted) and "learned_from" not in name}
    is_torchaudios = isinstance(frontend, torchcep.compat.torchaudio.MFCC)
    tables = (
        {"MelSpectrogram.spectrogram.window", "MelSpectrogram.mel_scale.fb", "dct_mat"} if is_torchaudios else set()
    )
    assert learned == set(dict(frontend.named_parameters())) | tables
    twin = blank(frontend)
    twin.load_state_dict(frontend.state_dict())
    assert torch.equal(twin(AUDIO), frontend(AUDIO))


def test_a_checkpoint_from_before_a_fixed_layer_was_added_loads():
    old = torch.nn.ModuleDict({"head": torch.nn.Linear(2, 2)})
    new = torch.nn.ModuleDict({"frontend": torchcep.PNCC(deltas=2), "head": torch.nn.Linear(2, 2)})
    new.load_state_dict(old.state_dict())
    assert torch.equal(new.head.weight, old.head.weight)


@every_frontend
def test_copies_are_equal_and_independent(make):
    frontend, file = make(), io.BytesIO()
    torch.save(frontend, file)
    file.seek(0)
    expected = frontend(AUDIO)
    for twin in (copy.deepcopy(frontend), pickle.loads(pickle.dumps(frontend)), torch.load(file, weights_only=False)):
        assert torch.equal(twin(AUDIO), expected)
        twin.reset_parameters()
    assert torch.equal(frontend(AUDIO), expected) and type(frontend).__name__ in repr(frontend)


@every_frontend
def test_leading_dimensions_int16_and_float64(make):
    frontend, samples = make(), (AUDIO * 32768).short()
    full_scale = 1 if isinstance(frontend, compat.kaldi.Fbank | compat.kaldi.MFCC) else 32768
    expected = frontend(samples / full_scale, LENGTHS)
    assert torch.equal(frontend(samples, LENGTHS.int()), expected)
    close(frontend(samples[:, None].expand(3, 2, -1), LENGTHS)[:, 1], expected, 1e-5)
    exact = frontend.double()(samples.double() / full_scale, LENGTHS)
    assert exact.dtype == torch.float64
    close(expected, exact, 2e-4)


@every_frontend
def test_forward_and_backward_on_meta_tensors(make):
    frontend, audio = make().to("meta"), torch.empty(3, 3000, device="meta", requires_grad=True)
    for lengths in (None, LENGTHS, LENGTHS.to("meta")):
        features = frontend(audio, lengths)
        assert features.shape == (3, frontend.n_features, frontend.output_lengths(3000))
        assert all(g.is_meta for g in torch.autograd.grad(features.sum(), [audio, *frontend.parameters()]))


@every_frontend
def test_autograd_in_its_other_forms(make):
    frontend, audio = make(), AUDIO[:2, :1500].clone().requires_grad_()
    with torch.inference_mode():
        expected = frontend(audio)
    weights = torch.randn(expected.shape)

    def loss(waveform):
        return (frontend(waveform) * weights).sum()

    (gradient,) = torch.autograd.grad(loss(audio), audio)
    close(torch.autograd.grad(checkpoint(loss, audio, use_reentrant=False), audio)[0], gradient)
    # torch.func runs the reference. The stand-in for ranks is steep enough to show the kernel's other rounding.
    with torchcep.use_backend("reference"):
        (by_reference,) = torch.autograd.grad(loss(audio), audio)
    close(torch.func.grad(loss)(audio), by_reference, 2e-4)
    close(torch.func.vmap(frontend)(audio), expected, 2e-4)
    (differentiable,) = torch.autograd.grad(loss(audio), audio, create_graph=True)
    close(differentiable, gradient, 2e-3)
    assert torch.autograd.grad(differentiable.square().sum(), audio)[0].abs().sum() > 0
    # Changing the output in place must not disturb backward.
    close(torch.autograd.grad(frontend(audio).mul_(weights).sum(), audio)[0], gradient)


def test_forward_mode_and_functional_call():
    frontend, direction = torchcep.RootCepstrum(learn_gamma=True), torch.randn_like(AUDIO)
    with torch.autograd.forward_ad.dual_level():
        tangent = torch.autograd.forward_ad.unpack_dual(
            frontend(torch.autograd.forward_ad.make_dual(AUDIO, direction))
        ).tangent
    audio = AUDIO.clone().requires_grad_()
    close(tangent.sum(), (torch.autograd.grad(frontend(audio).sum(), audio)[0] * direction).sum(), 1e-3)
    doubled = {name: torch.full_like(p, 0.25 * 0.693147) for name, p in frontend.named_parameters()}
    close(torch.func.functional_call(frontend, doubled, AUDIO), torchcep.RootCepstrum(gamma=0.16)(AUDIO))


def test_dither_is_seeded_and_only_for_training():
    frontend, silence = torchcep.Fbank(dither=0.1), torch.zeros(160_000)
    torch.manual_seed(3)
    dithered = frontend(silence)
    torch.manual_seed(3)
    close(dithered, torchcep.Fbank()(0.1 * torch.randn(160_000)))
    assert torch.equal(frontend.eval()(silence), torchcep.Fbank()(silence))


def test_a_constant_or_a_single_frame_normalises_to_zero():
    frontend = torchcep.MFCC(deltas=2, normalize="mean_var")
    assert not frontend(torch.zeros(5000)).any() and not frontend(AUDIO[:, :400]).any()


@every_frontend
@pytest.mark.parametrize(
    ("waveform", "lengths", "error", "message"),
    [
        (torch.zeros(16000, 2), None, ValueError, r"\(\.\.\., samples\)"),
        (torch.zeros(()), None, ValueError, "single number"),
        (AUDIO.numpy(), None, TypeError, "must be a tensor"),
        (AUDIO.int(), None, TypeError, "int32"),
        (AUDIO.cfloat(), None, TypeError, "complex64"),
        (AUDIO.to("meta"), None, RuntimeError, "is on meta"),
        (AUDIO, [3000, -1, 5], ValueError, "negative"),
        (AUDIO, [3001, 1, 5], ValueError, "too long"),
        (AUDIO, [5, 5], ValueError, "one length for each item"),
        (AUDIO, [1.0, 0.5, 0.2], TypeError, "whole numbers"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_wrong_input_names_its_cause(make, waveform, lengths, error, message):
    with pytest.raises(error, match=message):
        make()(waveform, lengths)


def test_many_items_of_few_samples_pass_where_the_layout_is_known():
    frontend, audio = torchcep.MFCC(), babble(128, 564)
    stream = frontend.stream()
    close(torch.cat([*map(stream.push, audio.split(280, 1)), stream.flush()], -1), frontend(audio))
    assert frontend(audio[:, :4], [4] * 128).shape == (128, 13, 0)
    with pytest.raises(ValueError, match=r"\(samples, channels\).*an empty one"):
        stream.push(torch.zeros(160, 2))
    with pytest.raises(ValueError, match="one length for each item"):
        frontend(torch.zeros(16000, 2), [16000, 9000])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["RootCepstrum", "PNCC", "PCEN", "Kaldi"])
def test_a_vectorised_jacobian_equals_the_plain_one(name):
    frontend, audio = FRONTENDS[name](), babble(750)

    def first_features(waveform):
        return frontend(waveform)[:2]

    jacobian = torch.autograd.functional.jacobian
    close(jacobian(first_features, audio, vectorize=True), jacobian(first_features, audio))


@every_frontend
def test_lengths_of_any_whole_type_may_be_edited_before_backward(make):
    frontend, audio = make(), babble(2, 3000).requires_grad_()
    (expected,) = torch.autograd.grad(frontend(audio, [3000, 1500]).square().sum(), audio)
    for dtype in (torch.int64, torch.uint16, torch.uint32, torch.uint64):
        lengths = torch.tensor([3000, 1500], dtype=dtype)
        features = frontend(audio, lengths)
        lengths.zero_()
        assert torch.equal(torch.autograd.grad(features.square().sum(), audio)[0], expected)


def test_the_default_floor_tames_the_gradient_in_filtered_silence(speech):
    """A high-pass filter's tail decays through every level there is."""
    padded = signal.sosfilt(signal.butter(4, 80, "high", fs=16000, output="sos"), np.pad(speech[:24000], 4000))
    audio = torch.tensor(padded, dtype=torch.float32, requires_grad=True)

    def steepest(frontend):
        features = frontend(audio)
        weights = torch.randn(features.shape, generator=torch.Generator().manual_seed(0))
        return torch.autograd.grad(features, audio, weights)[0].abs().max()

    baseline = steepest(torchcep.from_config("mfcc"))
    assert steepest(torchcep.RootCepstrum(deltas=1, normalize="mean_var", floor=1e-10)) > 100 * baseline
    assert steepest(torchcep.RootCepstrum(deltas=1, normalize="mean_var")) < 10 * baseline


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("framing", [{"center": True}, {"conventions": {"framing": "kaldi"}, "hop_length": 2}])
def test_an_empty_item_beside_one_of_a_single_sample(framing, dtype):
    frontend, audio = torchcep.Fbank(**framing), torch.ones(2, 1, dtype=dtype)
    features = frontend(audio, [1, 0])
    assert features.shape == (2, 80, 1) and torch.equal(features[0], frontend(audio[0])) and not features[1].any()


def test_a_list_of_clips_is_told_to_pad():
    with pytest.raises(TypeError, match=r"pad_sequence.*lengths"):
        torchcep.MFCC()([babble(900), babble(800).numpy()])
    with pytest.raises(TypeError, match="as_tensor"):
        torchcep.MFCC()([0.1, 0.2])


@pytest.mark.parametrize(
    ("make", "values"),
    [
        (lambda given: torchcep.Fbank(window=given), torch.hann_window(400)),
        (lambda given: torchcep.FrontEnd(filterbank=given), torch.ones(4, 257)),
        (lambda given: torchcep.Fbank(edges=given), torch.tensor([100.0, 900.0, 2000.0])),
        (lambda given: torchcep.RootCepstrum(gamma=given), torch.tensor(0.3)),
        (stages.Project, torch.ones(2, 3)),
        (stages.FixedNormalize, torch.ones(3)),
        (lambda given: stages.SpectralSubtraction(noise=given), torch.ones(3)),
    ],
)
def test_a_parameter_as_an_argument_is_not_frozen_in_silence(make, values):
    with pytest.raises(TypeError, match=r"never be trained.*detach"):
        make(nn.Parameter(values))
    make(nn.Parameter(values, requires_grad=False))


def test_the_ways_to_learn_that_the_refusal_names_work():
    assert torchcep.RootCepstrum(gamma=nn.Parameter(torch.tensor(0.25)), learn_gamma=True).gamma == 0.25
    frontend = torchcep.Fbank(n_mels=4)
    frontend.filterbank.weights = weights = nn.Parameter(torch.ones(4, 257))
    frontend(babble(900)).sum().backward()
    # A gain on a filter adds its log to each of the 4 frames.
    close((weights.grad * weights).sum(1), [4.0] * 4)
    assert list(map(id, frontend.parameters())) == [id(weights)]

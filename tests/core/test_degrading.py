"""What holds for any front-end that trains in simulated conditions."""

import copy

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal
from torch.utils._python_dispatch import TorchDispatchMode

import torchcep
from tests import cases
from tests.support import FRONTENDS, OWN_LAYOUTS, babble, close, features_of, moved, running_on
from torchcep import compat, stages
from torchcep.ops.kernels.cpu import native
from torchcep.stages import Degrade

pytestmark = pytest.mark.filterwarnings("ignore:.*(empty|all zero)")
AUDIO, LENGTHS = babble(4, 3000), torch.tensor([3000, 1700, 420, 0])
ALWAYS = dict.fromkeys(["noise", "babble", "rooms", "channels", "band_limits"], 1.0)
LAYERS = {
    name: make for name, make in {**FRONTENDS, **OWN_LAYOUTS}.items() if name not in ("Kaldi", "HTK", "Spectrogram")
}


def seeded(frontend, *arguments):
    torch.manual_seed(5)
    return features_of(frontend(*arguments))


@pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)
def test_any_front_end_degrades_in_training_only_and_keeps_its_state(make, tmp_path):
    plain, frontend = make().eval(), make().eval()
    frontend.degrade = ALWAYS
    assert torch.equal(seeded(frontend, AUDIO, LENGTHS), seeded(plain, AUDIO, LENGTHS))
    frontend.load_state_dict(plain.state_dict())
    frontend.save(tmp_path / "a")
    padded = AUDIO.where(torch.arange(3000) < LENGTHS[:, None], torch.nan).requires_grad_()
    degraded = seeded(frontend.train(), padded, LENGTHS)
    assert not torch.allclose(degraded, seeded(plain.train(), AUDIO, LENGTHS), atol=1e-2)
    loaded = torchcep.load(tmp_path / "a")
    assert torch.equal(seeded(loaded, AUDIO, LENGTHS), seeded(plain.eval(), AUDIO, LENGTHS))
    assert torch.equal(degraded, seeded(loaded.train(), AUDIO.clone().requires_grad_(), LENGTHS))
    assert not torch.equal(degraded, features_of(frontend(padded, LENGTHS)))
    gradients = torch.autograd.grad(degraded, [padded, *frontend.parameters()], torch.randn_like(degraded))
    assert all(gradient.isfinite().all() and gradient.any() for gradient in gradients)


@pytest.mark.parametrize(
    "make", [torchcep.MFCC, torchcep.PNCC, compat.kaldi.Fbank, compat.librosa.MFCC, *OWN_LAYOUTS.values()]
)
def test_one_argument_switches_it_on(make):
    assert type(make(degrade=True).degrade) is Degrade and make(degrade={"noise": 0.1}).degrade.noise == 0.1
    assert make().degrade is None and make(degrade=False).degrade is None


@pytest.mark.parametrize("name", ["Whisper's extractor", "Gemma 3n"])
def test_the_padding_that_an_extractor_adds_stays_silent(name):
    layer = OWN_LAYOUTS[name](degrade=ALWAYS)
    features = layer(AUDIO, LENGTHS)
    padding = (features if name == "Gemma 3n" else features.mT)[2, 6:]
    assert padding.numel() and (padding == padding[0, 0]).all()


def test_as_the_first_stage_it_is_the_option_and_leaves_folding_streams_and_export_alone():
    frontend, plain = torchcep.FrontEnd(Degrade(), stages.Log(), stages.DCT(), n_mels=23), torchcep.MFCC()
    assert torch.equal(seeded(frontend, AUDIO), seeded(torchcep.MFCC(degrade=True), AUDIO))
    assert torch.equal(frontend.stream().push(AUDIO), plain(AUDIO))

    class Operations(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            seen.append(function)
            return function(*args, **(kwargs or {}))

    calls = []
    for each in (frontend.eval(), plain):
        calls.append(seen := [])
        with Operations():
            each(AUDIO, LENGTHS)
    assert calls[0] == calls[1]
    close(torch.export.export(frontend, (AUDIO,)).module()(AUDIO), plain(AUDIO))


@settings(max_examples=40)
@given(
    lengths=st.lists(st.integers(0, 4000), min_size=1, max_size=5),
    n_mels=st.integers(1, 50),
    hop_length=st.sampled_from([50, 160, 2000]),
    power=st.sampled_from([1.0, 2.0, 1.5]),
    gain=st.sampled_from([1e-4, 1.0, 1e5]),
    share=st.sampled_from([0.5, 1.0]),
)
def test_the_kernel_agrees_with_the_reference_at_any_level(lengths, n_mels, hop_length, power, gain, share):
    audio = babble(len(lengths), 4000)
    frontend = torchcep.FrontEnd(
        n_mels=n_mels, hop_length=hop_length, power=power, degrade=dict.fromkeys(ALWAYS, share)
    )
    with torchcep.use_backend("reference"):
        expected = seeded(frontend, audio, lengths)
    found = seeded(frontend, gain * audio, lengths) / gain**power
    assert torch.allclose(found, expected, rtol=2e-3, atol=1e-9 * float(expected.max()))
    assert torch.equal(
        found > 0, (torch.arange(found.shape[2]) < frontend.output_lengths(lengths)[:, None, None]).expand_as(found)
    )


@pytest.mark.parametrize("kernel", native.INSTRUCTION_SETS)
@pytest.mark.parametrize("name", [name for name in cases.FRONTENDS if name.startswith("degraded")])
def test_the_kernels_gradients_are_those_of_the_reference(name, kernel, monkeypatch):
    have_gradients, mix = [], native.kernel.mix
    monkeypatch.setattr(
        native.kernel, "mix", lambda *given: have_gradients.append(given[-2] is not None) or mix(*given)
    )
    with running_on(kernel):
        cases.check_frontend(name, "native", (9000, 5000, 0, 500, 9000, 7000))
    assert have_gradients == [False, True]


def test_threads_change_no_bit_of_the_gradients():
    frontend, found = torchcep.Fbank(learn_edges=True, degrade=ALWAYS), []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        torch.manual_seed(0)
        energies = torchcep.FrontEnd()(babble(6, 40_000)).requires_grad_()
        found.append(torch.autograd.grad(frontend.degrade(energies).log().sum(), energies)[0])
    assert torch.equal(*found)


@pytest.mark.parametrize("backend", ["native", "reference"])
@pytest.mark.parametrize("shares", [{"noise": 0}, ALWAYS])
def test_nan_in_one_item_reaches_no_other_items_gradient(backend, shares):
    broken = AUDIO[:3].clone()
    broken[1, 1000] = torch.nan
    with torchcep.use_backend(backend):
        torchcep.Fbank(degrade=shares)(broken.requires_grad_())[::2].sum().backward()
    assert broken.grad[::2].isfinite().all() and broken.grad[::2].any()


def test_one_compiled_graph_serves_every_length_and_strength():
    torch.compiler.reset()
    frontend, graphs = torchcep.Fbank(n_mels=20, learn_edges=True, degrade=True), []
    compiled = torch.compile(frontend, dynamic=True, fullgraph=True, backend=lambda graph, _: graphs.append(1) or graph)
    for step in range(10):
        frontend.degrade.strength, audio = step / 9, babble(3, 3000 + 731 * step)
        found, snr = seeded(compiled, audio), frontend.degrade.last_conditions["snr"]
        close(found, seeded(frontend, audio))
        assert torch.equal(snr, frontend.degrade.last_conditions["snr"])
    assert len(graphs) == 1 and snr.isfinite().any()


def test_learned_edges_and_the_waveform_get_true_gradients():
    frontend = moved(torchcep.Fbank(n_mels=8, learn_edges=True, degrade=ALWAYS)).double()

    def features(offset, audio):
        torch.manual_seed(2)
        return torch.func.functional_call(frontend, {"filterbank.offset": offset}, (audio, [900, 600]))

    inputs = frontend.filterbank.offset.detach().clone(), babble(2, 900).double()
    assert torch.autograd.gradcheck(features, [each.requires_grad_() for each in inputs], eps=1e-7, fast_mode=True)


@pytest.mark.parametrize("power", [1.0, 2.0])
def test_hard_input_stays_finite_and_nan_stays_in_its_own_item(power):
    square = (torch.arange(3000) % 50 < 25) * 2.0 - 1
    hard = torch.stack([0 * square, 32767 * square, 1e-20 * square, square.abs(), square * (torch.arange(3000) < 500)])
    frontend = torchcep.RootCepstrum(power=power, learn_edges=True, degrade=ALWAYS)
    for audio in (hard, hard[:1], hard[:, :400], hard[:, :10], hard[:0]):
        features = frontend(audio := audio.clone().requires_grad_())
        gradients = torch.autograd.grad(features, [audio, *frontend.parameters()], torch.randn_like(features))
        assert all(tensor.isfinite().all() for tensor in (features, *gradients))
    broken = AUDIO.clone()
    broken[1, 1000] = torch.nan
    for learn in (False, True):
        features = torchcep.Fbank(n_mels=20, power=power, learn_edges=learn, degrade=ALWAYS)(broken)
        assert features.isnan().flatten(1).any(1).tolist() == [False, True, False, False]


@pytest.mark.parametrize("name", ["robust_v2", "robust_v2_streaming", "robust_v3", "robust_v3_streaming"])
@pytest.mark.parametrize("training", [False, True])
def test_the_gradient_stays_near_that_of_mfcc_where_silence_has_been_filtered(speech, name, training):
    padded = np.pad(speech[:24000].numpy(), 4000)
    clip = torch.from_numpy(signal.sosfilt(signal.butter(4, 80, "highpass", fs=16000, output="sos"), padded)).float()

    def steepest(frontend):
        features = seeded(frontend, audio := clip.clone().requires_grad_())
        return torch.autograd.grad(features, audio, torch.randn_like(features))[0].abs().max()

    limit = 10 * steepest(torchcep.from_config("mfcc"))
    assert steepest(torchcep.from_config(name).train(training)) < limit < steepest(torchcep.from_config("robust"))


@pytest.mark.exhaustive
def test_it_never_reads_a_value_on_the_host_and_compiles_whole():
    frontend = torchcep.MFCC(learn_edges=True, degrade=True, normalize=stages.SpecAugment(fill="mean"))
    on_meta = copy.deepcopy(frontend).to("meta")
    on_meta(AUDIO.to("meta"), LENGTHS.to("meta")).sum().backward()
    assert on_meta.filterbank.offset.grad.is_meta
    compiled = torch.compile(frontend, fullgraph=True, backend="eager")
    close(seeded(compiled, AUDIO, LENGTHS), seeded(frontend, AUDIO, LENGTHS))


def test_hooks_on_it_fire_and_half_precision_leaves_it_alone():
    frontend, seen = torchcep.Fbank(degrade=True), []
    expected = seeded(frontend, AUDIO)
    frontend.degrade.register_forward_hook(lambda stage, inputs, output: seen.append(output))
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(seeded(frontend.half(), AUDIO), expected)
    close(seen[0].clamp_min(1e-10).log(), expected)


def test_the_parts_of_combined_hear_the_same_audio():
    quiet_room = Degrade(noise=0, band_limits=0, rooms=0, channels=1)
    first, second = torchcep.Combined(torchcep.Fbank(degrade=quiet_room), torchcep.Fbank())(AUDIO).chunk(2, 1)
    assert torch.allclose(first, second, atol=1e-3) and not torch.allclose(first, torchcep.Fbank()(AUDIO), atol=0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: torchcep.FrontEnd(stages.Log(), Degrade()), "before any other stage"),
        (lambda: compat.whisper.LogMel(stages=[Degrade()]), "degrade="),
        (lambda: torchcep.FrontEnd(Degrade(), degrade=True), "twice"),
        (lambda: torchcep.Combined(torchcep.MFCC(degrade=True), torchcep.MFCC(degrade={"rooms": 0})), "differ"),
        (lambda: compat.kaldi.MFCC(use_energy=True, degrade=True), "energy"),
        (lambda: torchcep.MFCC(degrade={"room": 0.5}), "Did you mean 'rooms'"),
        (lambda: torchcep.MFCC(degrade=0.5), "must be True"),
        (lambda: Degrade(snr=(20, 0)), "least first"),
        (lambda: Degrade(preset="every day"), "Did you mean 'everyday'"),
        (lambda: Degrade(snr=10), "two numbers"),
        (lambda: Degrade(noise=80), "noise=80"),
        (lambda: setattr(Degrade(), "strength", 1.5), "strength=1.5"),
        (lambda: Degrade(generator=7), "torch.Generator"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_place_or_argument_is_refused_with_its_cause(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()


class Loud(Degrade):
    def __init__(self, least=0.0):
        super().__init__(snr=(least, 5))


def test_a_subclass_with_other_arguments_is_saved_with_its_own(tmp_path):
    torchcep.MFCC(degrade=Loud(-5.0)).save(tmp_path / "saved")
    assert torchcep.load(tmp_path / "saved").degrade.snr == (-5, 5)

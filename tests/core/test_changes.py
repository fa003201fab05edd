"""What runs is what the module shows: a change takes effect or raises, and saving never loses one."""

import copy

import numpy as np
import pytest
import torch
from torch import nn

import torchcep
from tests import formulas
from tests.support import babble, close, every_frontend
from torchcep import compat, stages

AUDIO = babble(3000)
LOGS = np.log(formulas.bands(AUDIO, 23))
both_backends = pytest.mark.parametrize("backend", ["native", "reference"])


def reloaded(frontend, folder):
    frontend.save(folder / "a.safetensors")
    return torchcep.load(folder / "a.safetensors")


def assert_save_refuses(frontend, folder):
    with pytest.raises(ValueError, match="not saved"):
        frontend.save(folder / "a.safetensors")
    assert not list(folder.iterdir())


class LearnedDCT(stages.DCT):
    def build(self, n_channels):
        n_out = super().build(n_channels)
        self.matrix = nn.Parameter(self.matrix.clone())
        return n_out


@both_backends
@pytest.mark.parametrize("lifters", [[], ["linear"]])
def test_a_matrix_that_is_a_parameter_learns_while_folded(backend, lifters, tmp_path):
    frontend = torchcep.FrontEnd(stages.Log(), dct := LearnedDCT(5), *map(stages.Lifter, lifters), n_mels=23)
    weights = np.arange(5.0) if lifters else np.ones(5)
    with torchcep.use_backend(backend):
        frontend(AUDIO).sum().backward()
    close(dct.matrix.grad, weights[:, None] * LOGS.sum(1))
    torch.optim.SGD(frontend.parameters(), 1e-3).step()
    frontend.reset_parameters()
    close(reloaded(frontend, tmp_path)(AUDIO), weights[:, None] * dct.matrix.detach().numpy() @ LOGS)


@pytest.mark.parametrize(
    "table",
    [
        lambda frontend: frontend.window,
        lambda frontend: frontend.filterbank.weights,
        lambda frontend: frontend.stages[1].matrix,
        lambda frontend: frontend.stages[-1].taps,
    ],
    ids=["window", "weights", "matrix", "taps"],
)
def test_a_table_that_requires_a_gradient_gets_it_on_every_back_end(table):
    frontend = torchcep.MFCC(lifter=22, deltas=1)
    tensor = table(frontend).requires_grad_()
    gradients = []
    for backend in ("native", "reference"):
        with torchcep.use_backend(backend):
            gradients += torch.autograd.grad(frontend(AUDIO).square().sum(), tensor)
    assert gradients[0].any()
    close(*gradients)


def test_a_window_can_become_a_parameter():
    frontend = torchcep.Fbank(n_mels=23)
    frontend.window = nn.Parameter(frontend.window.clone())
    frontend(AUDIO).sum().backward()
    # Log energies rise by 2 ln g under a gain g, so the gradient along the window itself is known.
    close(frontend.window.grad @ frontend.window, 2.0 * LOGS.size)
    assert list(frontend.double().state_dict()) == ["window"]


@every_frontend
def test_settings_refuse_to_change(make):
    frontend = make()
    expected = frontend(AUDIO)
    changes = [
        (frontend, name) for name in ("hop_length", "sample_rate", "n_features", "n_mels", "preemphasis", "floor")
    ]
    for module in frontend.modules():
        if isinstance(module, stages.Stage | torchcep.BaseFrontEnd):
            named = [name for name, value in module.arguments().items() if isinstance(value, int | float | str)]
            changes += [
                (module, name)
                for name in named
                if name not in ("degrade", "dither", "input_rate", "output_dtype", "strength")
            ]
    for module, name in changes:
        with pytest.raises(AttributeError, match=f"{name} is fixed"):
            setattr(module, name, 77)
    assert torch.equal(frontend(AUDIO), expected)


def test_a_subclass_sets_what_it_likes_while_it_is_built():
    class Mine(torchcep.MFCC):
        def __init__(self, n_ceps=5, hop=160):
            super().__init__(n_ceps=n_ceps)
            self.n_ceps, self.normalize, self.hop_length = n_ceps, nn.Tanh(), hop

    assert Mine().n_ceps == 5
    with pytest.raises(AttributeError, match="hop_length is fixed"):
        Mine(hop=80)


@pytest.mark.parametrize("make", [torchcep.Fbank, lambda **options: compat.kaldi.Fbank(scale=100.0, **options)])
def test_dither_and_output_dtype_may_change_and_are_saved(make, tmp_path):
    frontend = make(dither=3.0)
    frontend.dither, frontend.output_dtype = 0.5, torch.float16
    assert "dither=0.5" in repr(frontend)
    seeded = [
        (torch.manual_seed(0), layer(AUDIO))[1]
        for layer in (frontend, reloaded(frontend, tmp_path).train(), make(dither=0.5, output_dtype="float16"))
    ]
    assert torch.equal(seeded[0], seeded[2]) and torch.equal(seeded[1], seeded[2])


def widen_first_filter(frontend):
    frontend.filterbank.weights.data[0, 100] = 1
    weights = formulas.mel_filters(23)
    weights[0, 100] = 1
    return formulas.dct(np.log(weights @ formulas.spectrum(AUDIO)), 13)


def double_window(frontend):
    frontend.window.mul_(2)
    return formulas.dct(LOGS + np.log(4), 13)


def assign_window(frontend):
    frontend.window = 2 * frontend.window
    return formulas.dct(LOGS + np.log(4), 13)


def negate_dct(frontend):
    frontend.stages[1].matrix.data.neg_()
    return -formulas.dct(LOGS, 13)


def replace_log(frontend):
    frontend.set_submodule("stages.0", stages.Root(0.5))
    return formulas.dct(np.exp(LOGS / 2), 13)


def hook_on_log(frontend):
    frontend.stages[0].register_forward_hook(lambda stage, inputs, output: output + 1)
    return formulas.dct(LOGS + 1, 13)


def hook_before_dct(frontend):
    frontend.stages[1].register_forward_pre_hook(lambda stage, inputs: inputs[0].flip(1))
    return formulas.dct(LOGS[::-1], 13)


def hook_on_all_stages(frontend):
    frontend.stages.register_forward_hook(lambda stage, inputs, output: 3 * output)
    return 3 * formulas.dct(LOGS, 13)


def patch_transform(frontend):
    frontend.stages[0].transform = lambda values, lengths: values.log10()
    return formulas.dct(LOGS / np.log(10), 13)


@both_backends
@pytest.mark.parametrize(
    "change",
    [
        *(widen_first_filter, double_window, assign_window, negate_dct, replace_log),
        *(hook_on_log, hook_before_dct, hook_on_all_stages, patch_transform),
    ],
)
def test_a_change_takes_effect_and_save_will_not_lose_it(change, backend, tmp_path):
    frontend = torchcep.MFCC(lifter=22)
    frontend(AUDIO)
    expected = (1 + 11 * np.sin(np.pi * np.arange(13) / 22))[:, None] * change(frontend)
    with torchcep.use_backend(backend):
        close(frontend(AUDIO), expected)
    assert_save_refuses(frontend, tmp_path)
    close(copy.deepcopy(frontend).double().to("meta").to_empty(device="cpu").float()(AUDIO), expected)


def test_what_cannot_take_an_edit_refuses_it():
    frontend = torchcep.MFCC(lifter=22)
    with pytest.raises(ValueError, match="read-only"):
        frontend.table("window")[0] = 0
    with pytest.raises(RuntimeError, match="inference"):
        frontend.matrix.zero_()
    frontend.set_submodule("stages.1", stages.DCT(5))
    frontend.set_submodule("stages.2", stages.Lifter())
    with pytest.raises(ValueError, match="give 5 features, not 13"):
        frontend(AUDIO)


def test_a_hook_keeps_the_energy_in_its_place():
    frontend = compat.kaldi.MFCC(use_energy=True, subtract_mean=True)
    expected = frontend(AUDIO)
    frontend.stages[0].register_forward_hook(lambda stage, inputs, output: 2 * output)
    close(frontend(AUDIO), torch.cat([expected[:1], 2 * expected[1:]]))


class ShiftedLog(stages.Log):
    def forward(self, values, lengths=None):
        return super().forward(values, lengths) + 1


@pytest.mark.parametrize("nested", [False, True])
def test_a_stage_that_overrides_forward_is_called(nested, tmp_path):
    frontend = torchcep.FrontEnd(stages.Branches(ShiftedLog()) if nested else ShiftedLog(), n_mels=23)
    close(reloaded(frontend, tmp_path)(AUDIO), LOGS + 1)
    close(frontend.stream().push(AUDIO), LOGS + 1)


def test_one_list_of_stages_serves_front_ends_with_different_floors(tmp_path):
    root = stages.Root(0.5, learn=True, per_band=True)
    shared = [stages.Branches(stages.Log(), root, stages.Log(floor=1e-3))]
    energies, floors = np.exp(LOGS), (1e-10, 1e-2, 1.0, 1e-10)
    frontends = [torchcep.FrontEnd(*shared, n_mels=23, floor=floor) for floor in floors]
    frontends.append(torchcep.FrontEnd(*frontends[1].stages, n_mels=23))
    assert energies.min() < 1e-3 and root.floor == 1e-10
    for frontend, floor in zip(frontends, (*floors, 1e-10), strict=True):
        floored = energies.clip(min=floor)
        expected = np.vstack([np.log(floored), floored**0.5, np.log(energies.clip(min=1e-3))])
        close(frontend(AUDIO), expected)
        close(reloaded(frontend, tmp_path)(AUDIO), expected)
        assert list(map(id, frontend.parameters())) == list(map(id, root.parameters()))


def test_parts_keep_their_floors_and_outlive_a_cast_of_the_whole():
    first, second = torchcep.Fbank(n_mels=23, floor=1e-2), torchcep.MFCC(learn_edges=True)
    combined = torchcep.Combined(first, second).double()
    close(combined(AUDIO), np.vstack([LOGS.clip(min=np.log(1e-2)), formulas.dct(LOGS, 13)]))
    assert second(AUDIO).dtype == torch.float32
    close(second(AUDIO), formulas.dct(LOGS, 13))


class Odd(stages.Stage):
    """Its arguments and attributes have names that recipes use."""

    def __init__(self, type, *inner, kind="plain", more=()):
        super().__init__()
        self.gain, self.kind, self.arguments, self.chain = type, kind, None, stages.Chain(*inner, *more)

    def build(self, n_channels):
        return self.chain.bind(n_channels)

    def transform(self, values, lengths):
        return self.gain * self.chain(values, lengths)


class Doubled(torchcep.FrontEnd):
    def __init__(self, *, n_mels=10, **options):
        super().__init__(stages.Log(), n_mels=2 * n_mels, **options)


@pytest.mark.parametrize(
    "make",
    [
        lambda: torchcep.MFCC(filterbank="gammatone"),
        lambda: torchcep.FrontEnd(Odd(2.0, stages.Log(), kind="DCT", more=[stages.DCT(3)])),
        lambda: Doubled(),
        lambda: Doubled(n_mels=7, filterbank="gammatone"),
        lambda: Doubled(edges=[100, 300, 900, 2000]),
        lambda: torchcep.MFCC(normalize="stored_mean").fit([AUDIO]).half(),
    ],
)
def test_what_runs_can_be_saved(make, tmp_path):
    frontend = make()
    state = torch.get_rng_state()
    loaded = reloaded(frontend, tmp_path)
    assert torch.equal(loaded(AUDIO), frontend(AUDIO)) and loaded.n_features == frontend.n_features
    assert frontend.training and torch.equal(torch.get_rng_state(), state)


def test_save_notices_an_attribute_of_ones_own_that_changed(tmp_path):
    frontend = torchcep.FrontEnd(stage := Odd(2.0, stages.Log()), normalize="stored_mean")
    stage.gain = 2.01
    assert_save_refuses(frontend, tmp_path)
    stage.gain = 2.0
    assert not reloaded(frontend, tmp_path).stages[-1].is_fitted


class Convolution(stages.Stage):
    def __init__(self, width=1, padding=0, outputs=23, context=(0, 0)):
        super().__init__()
        self.layer, self.context = nn.Conv1d(23, outputs, width, padding=padding), context

    def transform(self, values, lengths):
        return self.layer(values)


def test_reset_parameters_touches_only_our_offsets():
    frontend = torchcep.FrontEnd(stages.Root(learn=True), stage := Convolution(), n_mels=23, learn_edges=True)
    for parameter in frontend.parameters():
        parameter.data.fill_(0.1)
    frontend.reset_parameters()
    assert stage.layer.weight.eq(0.1).all() and frontend.gamma.item() == pytest.approx(0.08)
    close(frontend.edges, torchcep.MFCC().edges)
    frontend.apply(lambda module: getattr(module, "reset_parameters", lambda: None)())
    assert stage.layer.weight.std() > 0.01


@pytest.mark.parametrize("wrap", [lambda stage: stage, stages.Append, stages.Chain])
@pytest.mark.parametrize(
    ("options", "message"), [({"width": 3}, "17 frames into 15"), ({"outputs": 4}, "returned 4 channels.*build")]
)
def test_a_stage_that_changes_the_shape_undeclared_is_refused(wrap, options, message):
    with pytest.raises(ValueError, match=f"Convolution .*{message}"):
        torchcep.FrontEnd(wrap(Convolution(**options)), n_mels=23)(AUDIO)


def test_a_stream_is_tried_before_a_users_code_is_trusted_with_it():
    def frontend(context):
        return torchcep.FrontEnd(stages.Log(), Convolution(5, 2, context=context), n_mels=23)

    for too_little in ((0, 0), (2, 1), (1, 2)):
        with pytest.raises(ValueError, match=r"cannot stream.*Convolution.*context"):
            frontend(too_little).stream()
    stream = (right := frontend((2, 2))).stream()
    close(torch.cat([*map(stream.push, AUDIO.split(100)), stream.flush()], -1), right(AUDIO))


class Squashed(torchcep.MFCC):
    def forward(self, waveform, lengths=None):
        return super().forward(waveform, lengths).tanh()


def test_a_front_ends_own_forward_is_not_dropped_in_silence(tmp_path):
    close(reloaded(Squashed(), tmp_path)(AUDIO), np.tanh(formulas.dct(LOGS, 13)))
    with pytest.raises(ValueError, match=r"cannot stream.*Squashed"):
        Squashed().stream()
    with pytest.raises(ValueError, match=r"Squashed.*would be lost"):
        torchcep.Combined(Squashed(), torchcep.MFCC())

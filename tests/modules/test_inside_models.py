"""Every front-end gives the same features after other tools have loaded, averaged, cast or dispatched its model."""

import contextlib
import copy

import accelerate
import lightning
import pytest
import torch
import transformers
from lightning.pytorch.callbacks import EMAWeightAveraging
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn, get_ema_multi_avg_fn

import torchcep
from tests.support import (
    FRONTENDS,
    OWN_LAYOUTS,
    babble,
    blank,
    close,
    default_dtype,
    every_frontend,
    features_of,
    moved,
    python,
    usually,
)
from torchcep import compat, stages
from torchcep.core.recipes import describe

pytestmark = pytest.mark.filterwarnings("ignore")
AUDIO, LENGTHS = babble(2, 3000), torch.tensor([3000, 1700])


class Model(nn.Module):
    """All front-ends at once, since a loader costs far more than a layer does."""

    def __init__(self, frontends):
        super().__init__()
        self.frontends, self.head = nn.ModuleDict(frontends), nn.Linear(2, 2)

    def forward(self, audio=AUDIO):
        return {name: features_of(frontend(audio, LENGTHS)) for name, frontend in self.frontends.items()}


@pytest.fixture(scope="module")
def trained():
    learned = {name: moved(make(learn_edges=True)) for name, make in OWN_LAYOUTS.items()}
    afe = torchcep.AFE(sample_rate=16000, append=moved(torchcep.DSCC(learn_edges=True)))
    return Model({**{name: make() for name, make in FRONTENDS.items()}, **learned, "AFE": afe}).eval()


@pytest.fixture
def model(trained):
    return copy.deepcopy(trained)


def rebuilt(model):
    return Model({name: blank(frontend) for name, frontend in model.frontends.items()}).eval()


def assert_same(found, expected, tolerance=0):
    """Averaging moves learned and fitted values by roundings, and dispatching runs stages outside the kernel."""
    assert found.keys() == expected.keys()
    for name, features in expected.items():
        largest = float(features.detach().abs().max())
        torch.testing.assert_close(found[name], features, rtol=0, atol=tolerance * largest, msg=name)


@contextlib.contextmanager
def nan_in_fresh_memory():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


class Config(transformers.PreTrainedConfig):
    model_type = "frontends"


class Pretrained(transformers.PreTrainedModel):
    config_class = Config

    def __init__(self, config):
        super().__init__(config)
        self.model = Model({name: torchcep.from_config(recipe) for name, recipe in config.recipes.items()})
        self.post_init()


@pytest.mark.parametrize(
    "options", [{}, {"dtype": torch.bfloat16}, {"dtype": torch.float16}, {"device_map": "cpu"}], ids=str
)
def test_save_pretrained_then_from_pretrained(trained, tmp_path, options):
    pretrained = Pretrained(Config(recipes={name: describe(layer) for name, layer in trained.frontends.items()}))
    pretrained.model.load_state_dict(trained.state_dict())
    pretrained.save_pretrained(tmp_path)
    loaded = Pretrained.from_pretrained(tmp_path, **options).model
    # Before any call: the loader's eval() has put the tables in place.
    frontend, original = loaded.frontends["stored statistics"], trained.frontends["stored statistics"]
    assert torch.equal(torch.compile(frontend, fullgraph=True, backend="eager")(AUDIO), original(AUDIO))
    assert torch.equal(loaded.frontends["RootCepstrum"].edges, trained.frontends["RootCepstrum"].edges)
    assert_same(loaded(), trained())


def test_what_a_pretrained_checkpoint_lacks_is_at_its_start_and_not_fitted(trained, tmp_path):
    recipes = {name: describe(trained.frontends[name]) for name in ("PCEN", "RootCepstrum", "stored statistics")}
    pretrained = Pretrained(Config(recipes={"PCEN": recipes["PCEN"]}))
    pretrained.model.frontends["PCEN"].load_state_dict(trained.frontends["PCEN"].state_dict())
    pretrained.save_pretrained(tmp_path)
    with nan_in_fresh_memory():
        loaded = Pretrained.from_pretrained(tmp_path, config=Config(recipes=recipes)).model.frontends
    assert torch.equal(loaded["PCEN"](AUDIO), trained.frontends["PCEN"](AUDIO))
    assert torch.equal(loaded["RootCepstrum"](AUDIO), blank(trained.frontends["RootCepstrum"])(AUDIO))
    with pytest.raises(RuntimeError, match="no statistics"):
        loaded["stored statistics"](AUDIO)


def test_a_trained_front_end_keeps_its_values_when_a_model_is_built_around_it(model, trained):
    pretrained = Pretrained(Config(recipes={}))
    pretrained.model = model
    pretrained.post_init()
    assert_same(pretrained.model(), trained())


@pytest.mark.parametrize("decay", usually([0.5, 0.9, 0.999, 0.9999], 0.999))
@pytest.mark.parametrize(("keyword", "averager"), [("multi_avg_fn", get_ema_multi_avg_fn), ("avg_fn", get_ema_avg_fn)])
def test_averaging_over_buffers(model, decay, keyword, averager):
    averaged = AveragedModel(model, use_buffers=True, **{keyword: averager(decay)})
    for _ in range(20):
        averaged.update_parameters(model)
    found, expected = averaged(), model()
    fixed = [name for name, frontend in model.frontends.items() if not frontend.state_dict()]
    assert len(fixed) > 10 and all(torch.equal(found[name], expected[name]) for name in fixed)
    assert_same(found, expected, 1e-4)


@pytest.mark.parametrize("use_buffers", [True, False])
def test_an_average_made_before_fit_gets_the_statistics(use_buffers):
    frontend = torchcep.DSCC(gaussianize="stored", normalize="stored_mean_var")
    averaged = AveragedModel(frontend, use_buffers=use_buffers)
    with pytest.raises(RuntimeError, match="no statistics"):
        averaged(AUDIO)
    averaged.update_parameters(frontend.fit([AUDIO]))
    assert torch.export.export(averaged.module, (AUDIO,)).module()(AUDIO).isfinite().all()
    assert torch.equal(averaged(AUDIO), frontend(AUDIO))


def test_statistics_that_are_taken_away_are_missed():
    frontend = FRONTENDS["stored statistics"]()
    compiled = torch.compile(frontend, fullgraph=True, backend="eager")
    assert compiled(AUDIO).isfinite().all()
    for buffer in frontend.buffers():
        buffer.data.zero_()
    assert compiled(AUDIO).isnan().all()
    for run in (lambda: frontend(AUDIO), lambda: torch.export.export(frontend, (AUDIO,))):
        with pytest.raises(RuntimeError, match="no statistics"):
            run()


def test_lightnings_weight_averaging(model, trained):
    class Task(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = model

        def training_step(self, batch):
            return self.model.head(batch).sum()

        def configure_optimizers(self):
            return torch.optim.SGD(self.model.head.parameters(), 0.1)

    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=1, callbacks=[EMAWeightAveraging(decay=0.9)], **quiet)
    trainer.fit(Task(), torch.utils.data.DataLoader(torch.ones(20, 2)))
    assert not torch.equal(model.head.weight, trained.head.weight)
    assert_same(model(), trained(), 1e-4)


@pytest.mark.exhaustive
def test_ddp_and_fsdp_in_two_processes(trained, tmp_path):
    torch.save(list(trained.frontends.values()), tmp_path / "all.pt")
    launch = "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"
    said = python(*launch, "-m", "tests.modules.sharding", tmp_path / "all.pt")
    assert said.count(f"{len(trained.frontends)} front-ends agree") == 5


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda buffer: torch.full_like(buffer, 7),
        lambda buffer: buffer.to(torch.bfloat16),
        lambda buffer: buffer.to("meta"),
    ],
    ids=["overwritten", "cast", "left on meta"],
)
def test_buffers_rewritten_behind_the_modules_back(model, trained, rewrite):
    saved = model.state_dict().keys()
    for path, module in model.named_modules():
        for name, buffer in module.named_buffers(recurse=False):
            if f"{path}.{name}" not in saved:
                module._buffers[name] = rewrite(buffer)
    assert_same(model(), trained())
    assert_same(model.to("cpu")(), trained())


def test_emptying_then_loading(model, trained):
    model.to_empty(device="cpu").load_state_dict(trained.state_dict())
    assert_same(model(), trained())


def test_building_on_meta(trained):
    with torch.device("meta"):
        emptied, assigned, one_by_one = (rebuilt(trained) for _ in range(3))
    emptied.to_empty(device="cpu").load_state_dict(trained.state_dict())
    assigned.load_state_dict(trained.state_dict(), assign=True)
    # As accelerate's loader does, for the keys that the model shows.
    for name in one_by_one.state_dict():
        accelerate.utils.set_module_tensor_to_device(one_by_one, name, "cpu", trained.state_dict()[name])
    for model in (emptied, assigned, one_by_one):
        assert_same(model(), trained())


def test_what_leaves_meta_unloaded_is_at_its_start_and_not_fitted():
    with nan_in_fresh_memory():
        with torch.device("meta"):
            learned, fitted = torchcep.RootCepstrum(learn_edges=True), torchcep.MFCC(normalize="stored_mean")
        learned.to_empty(device="cpu"), fitted.to_empty(device="cpu")
    close(learned(AUDIO), torchcep.RootCepstrum()(AUDIO))
    with pytest.raises(RuntimeError, match="no statistics"):
        fitted(AUDIO)


@pytest.mark.parametrize("offload_buffers", [False, True])
def test_accelerates_offloading(model, trained, offload_buffers):
    accelerate.cpu_offload(model, torch.device("cpu"), offload_buffers=offload_buffers)
    assert all(parameter.is_meta for parameter in model.parameters())
    assert_same(model(), trained(), 1e-4)


def test_a_replica_on_another_device_takes_its_tables_along(model, trained, monkeypatch):
    """DataParallel's own code, with "meta" standing in for a second GPU."""
    from importlib import import_module

    replicating = import_module("torch.nn.parallel.replicate")
    monkeypatch.setattr(replicating, "_get_device_index", lambda device, optional: device)
    monkeypatch.setattr(
        replicating, "_broadcast_coalesced_reshape", lambda tensors, *_, **__: [[t.to("meta") for t in tensors]]
    )
    (replica,) = replicating.replicate(model, [1])
    expected = trained()
    assert all(
        found.is_meta and found.shape == expected[name].shape for name, found in replica(AUDIO.to("meta")).items()
    )
    assert_same(model(), expected)


def test_a_skeleton_on_meta_runs_with_the_tensors_of_another(model, trained):
    tensors = dict(trained.named_parameters()) | dict(trained.named_buffers())
    assert_same(torch.func.functional_call(model.to("meta"), tensors, AUDIO), trained())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_a_default_dtype_acts_as_a_cast(model, trained, dtype):
    with default_dtype(dtype):
        built = rebuilt(trained)
        hann = compat.torchaudio.MelSpectrogram(n_mels=20), compat.librosa.MelSpectrogram(window=torch.hann_window)
    built.load_state_dict(trained.state_dict())
    assert_same(built(AUDIO.to(dtype)), model.to(dtype)(AUDIO.to(dtype)))
    assert all(features.dtype == dtype for features in built(AUDIO.to(dtype)).values())
    for layer in hann:
        close(layer.window, torch.hann_window(layer.win_length), 1e-6)


@every_frontend
def test_output_dtype_rounds_the_features_and_not_the_audio(make, tmp_path):
    frontend = make()
    half = torchcep.from_config({**describe(frontend), "output_dtype": "bfloat16"}).eval()
    half.load_state_dict(frontend.state_dict())
    half.save(tmp_path / "a")
    expected = frontend(AUDIO, LENGTHS).bfloat16()
    for layer in (half, torchcep.load(tmp_path / "a").half()):
        found = layer(AUDIO, LENGTHS)
        assert found.dtype == torch.bfloat16 and torch.equal(found, expected)
    frontend.output_dtype = torch.float32
    assert frontend.bfloat16()(AUDIO.bfloat16()).dtype == frontend(AUDIO.double()).dtype == torch.float32


def test_output_dtype_in_streams_parts_and_errors():
    frontend = torchcep.MFCC(deltas=1, output_dtype=torch.float16)
    stream = frontend.stream()
    assert {stream.flush().dtype, stream.push(AUDIO).dtype, stream.flush().dtype} == {torch.float16}
    assert torchcep.Combined(frontend, frontend)(AUDIO).dtype == torch.float16
    with pytest.raises(ValueError, match="differ in output_dtype"):
        torchcep.Combined(frontend, torchcep.MFCC())
    for wrong in (torch.int8, "half precision", 16):
        with pytest.raises(ValueError, match=r"output_dtype.*Choose from"):
            torchcep.Fbank(output_dtype=wrong)


FIRST_USES = {
    "export": lambda module, x: torch.export.export(module, (x,)).module()(x),
    "torch.func": lambda module, x: torch.func.vjp(module, x)[0],
    "inference mode": lambda module, x: torch.inference_mode()(module)(x),
    "compile": lambda module, x: torch.compile(module, fullgraph=True, backend="eager")(x),
    "dynamic compile": lambda module, x: torch.compile(module, fullgraph=True, dynamic=True, backend="eager")(x),
}


class Functions(nn.Module):
    def __init__(self, bands):
        super().__init__()
        self.bands = bands

    def forward(self, audio):
        fbank = compat.kaldi.fbank(audio, 0.42, num_mel_bins=self.bands, low_freq=30.0).mT
        mfcc = compat.librosa.mfcc(y=audio[0], sr=16000, n_fft=400, hop_length=160, n_mels=self.bands, center=False)
        return torch.cat([fbank, compat.kaldi.mfcc(audio, num_mel_bins=self.bands).mT, mfcc])


@pytest.mark.parametrize(("bands", "use"), list(enumerate(FIRST_USES.values(), 25)), ids=FIRST_USES)
def test_the_first_use_of_a_function_leaves_nothing_behind(bands, use):
    """Each case has its own number of bands, so that it is the first."""
    torch.compiler.reset()
    functions, audio = Functions(bands), AUDIO[:1].clone()
    first = use(functions, audio)
    later = functions(audio.requires_grad_())
    close(first, later)
    assert type(later) is torch.Tensor and torch.autograd.grad(later.sum(), audio)[0].any()


@pytest.mark.parametrize("use", FIRST_USES)
def test_the_first_use_of_a_stage_alone_leaves_nothing_behind(use):
    torch.compiler.reset()
    stage, values = stages.Chain(stages.DCT(3), stages.Deltas()), torch.rand(2, 5, 9)
    if "compile" in use and torch.__version__ < "2.13":
        with pytest.raises(RuntimeError, match=r"Before torch 2.13.*bind"):
            FIRST_USES[use](stage, values)
        close(torch.compile(stage, backend="eager")(values), stage(values))
    first = FIRST_USES[use](stage, values)
    later = stage(values.requires_grad_())
    close(first, later)
    assert type(later) is torch.Tensor and torch.autograd.grad(later.sum(), values)[0].any()

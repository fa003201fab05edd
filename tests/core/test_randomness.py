"""Random numbers serve training, and never reach inference."""

import threading

import pytest
import torch
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import torchcep
from tests.support import babble
from torchcep import stages
from torchcep.modules.snapshots import in_eval_mode

AUDIO = babble(4, 3000)
AUGMENTING = {
    "Degrade": lambda **options: torchcep.Fbank(n_mels=8, degrade={"noise": 1, **options}),
    "SpecAugment": lambda **options: torchcep.FrontEnd(stages.Log(), stages.SpecAugment(**options)),
}
augmenting = pytest.mark.parametrize("make", AUGMENTING.values(), ids=AUGMENTING)
pytestmark = pytest.mark.filterwarnings("ignore")


def under_inference_mode(frontend):
    with torch.inference_mode():
        return frontend(AUDIO)


FOR_INFERENCE = {
    "inference mode": under_inference_mode,
    "compiled": lambda frontend: under_inference_mode(torch.compile(frontend, backend="eager")),
    "traced": lambda frontend: torch.jit.trace(frontend, AUDIO, check_trace=False)(AUDIO),
    "exported": lambda frontend: torch.export.export(frontend, (AUDIO,)).module()(AUDIO),
}
for_inference = pytest.mark.parametrize("run", FOR_INFERENCE.values(), ids=FOR_INFERENCE)


@augmenting
@for_inference
def test_augmenting_for_inference_is_refused(make, run):
    torch.compiler.reset()
    with pytest.raises(RuntimeError, match=r"eval\(\)"):
        run(make())


@for_inference
def test_dither_is_left_out_of_inference(run):
    torch.compiler.reset()
    assert torch.allclose(run(torchcep.Fbank(dither=0.1)), torchcep.Fbank()(AUDIO), atol=1e-2)


def test_neither_a_loaded_front_end_nor_a_stream_dithers(tmp_path):
    frontend, clean = torchcep.Fbank(dither=0.1), torchcep.Fbank()(AUDIO)
    frontend.save(tmp_path / "a")
    assert torch.equal(torchcep.load(tmp_path / "a")(AUDIO), clean)
    assert torch.allclose(frontend.stream().push(AUDIO), clean, atol=1e-4)


@augmenting
def test_no_grad_alone_still_augments(make):
    with torch.no_grad():
        assert not torch.equal(make()(AUDIO), make().eval()(AUDIO))


@augmenting
def test_a_clean_call_leaves_the_mode_that_other_threads_see(make):
    frontend, modes = make(), []
    twin = in_eval_mode(frontend)

    def look(*_):
        (other := threading.Thread(target=lambda: modes.extend(each.training for each in frontend.modules()))).start()
        other.join()

    frontend.stages[0].register_forward_hook(look)
    assert torch.equal(twin(AUDIO), twin(AUDIO)) and modes and all(modes)


@augmenting
def test_checkpointing_refuses_a_generator_that_it_could_not_rewind(make):
    frontend = make(generator=torch.Generator().manual_seed(0))
    with pytest.raises(RuntimeError, match="generator"):
        checkpoint(frontend, AUDIO.clone().requires_grad_(), use_reentrant=False).square().sum().backward()


def test_a_generator_draws_anew_in_each_worker_and_epoch():
    frontend = AUGMENTING["Degrade"](generator=torch.Generator().manual_seed(0))
    loader = DataLoader(
        [AUDIO] * 2, batch_size=None, num_workers=2, collate_fn=frontend, multiprocessing_context="fork"
    )
    assert len({float(features.double().sum()) for _ in range(2) for features in loader}) == 4

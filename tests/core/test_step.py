"""A stream in fixed steps gives the frames of one call."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchcep
from tests.support import STREAMING, WHOLE_UTTERANCE, babble, close
from torchcep import stages
from torchcep.export import StreamingStep
from torchcep.export.checking import run_in_steps


class Smeared(stages.Stage):
    context = (2, 1)

    def transform(self, values, lengths):
        return values + torch.nn.functional.pad(values, (2, 1)).unfold(-1, 4, 1).sum(-1)


MORE = {
    "power from the first frame": lambda: torchcep.PNCC(mean_power="first_frame"),
    "recursions behind a filter": lambda: torchcep.FrontEnd(
        stages.Stack(5, 2), stages.NormalizeEnergy(), stages.NormalizePower(), n_mels=6
    ),
    "pooled and per band": lambda: torchcep.FrontEnd(
        stages.NormalizeGain(window=4, per_band=True),
        stages.Log(),
        stages.Branches(
            stages.Normalize(window=6, pooled=True, correction=1), stages.Normalize(window=3, variance=False)
        ),
    ),
    "a stage of the user's": lambda: torchcep.FrontEnd(stages.Log(), Smeared(), deltas=1),
    "two FFTs": lambda: torchcep.Combined(
        torchcep.PNCC(center=True), torchcep.MFCC(win_length=409, n_fft=1024, center=True)
    ),
}


def assert_steps_match(frontend, frames, lengths, tolerance=1e-7):
    """In float64, so that a frame that is slightly wrong cannot hide among the roundings."""
    audio, lengths = babble(len(lengths), max(lengths)).double(), torch.tensor(lengths)
    step = StreamingStep(frontend.double(), frames)
    padded = torch.where(torch.arange(audio.shape[1]) < lengths[:, None], audio, torch.nan)
    features, counts = run_in_steps(step, step, padded, lengths)
    assert torch.equal(counts, frontend.output_lengths(lengths))
    close(features, frontend(audio, lengths), tolerance)


@pytest.mark.parametrize("frames", [1, 7])
@pytest.mark.parametrize("make", {**STREAMING, **MORE}.values(), ids=[*STREAMING, *MORE])
def test_steps_give_the_frames_of_one_call(make, frames):
    assert_steps_match(make(), frames, [4321, 2240, 700, 401, 1, 0])


@settings(max_examples=80)
@given(st.data(), st.integers(1, 4), st.integers(1, 24), st.sampled_from(["reflect", "zeros", "symmetric"]))
def test_any_framing_and_stacking(data, frames, hop, padding):
    def stack():
        width = data.draw(st.integers(1, 4))
        return stages.Stack(width, data.draw(st.integers(1, 3)), before=data.draw(st.integers(0, width - 1)))

    margins = [data.draw(st.integers(-16, 16)) for _ in range(2)]
    over = data.draw(st.sampled_from(["frame", "signal"]))
    conventions = {"framing": margins, "padding": padding, "preemphasis_over": over}
    frontend = torchcep.FrontEnd(
        stack(), stages.Difference(), stack(), n_mels=2, win_length=16, hop_length=hop, conventions=conventions
    )
    assert_steps_match(frontend, frames, [data.draw(st.integers(1, 90)) for _ in range(3)])


def test_the_mirror_at_the_end_may_read_samples_from_before_the_frame():
    frontend = torchcep.FrontEnd(n_mels=2, win_length=16, hop_length=2, conventions={"framing": (0, 16)})
    assert_steps_match(frontend, 1, [60, 59])


def test_a_users_stage_finds_zeros_past_the_end_as_it_does_on_one_clip():
    assert_steps_match(torchcep.FrontEnd(stages.Log(), stages.Deltas(), Smeared()), 3, [2000])


def test_the_counters_stop_rising_and_the_end_is_still_right():
    frontend = torchcep.FrontEnd(stages.Stack(3, 2), n_mels=2, win_length=16, hop_length=8, deltas=1, center=True)
    step = StreamingStep(frontend, 2)
    full, state = torch.tensor([step.chunk_length]), step.initial_state()
    for _ in range(60):
        _, _, *state = step(torch.ones(1, step.chunk_length), full, *state)
    assert state[0].max() < 60 * step.chunk_length
    assert_steps_match(frontend, 2, [100 * step.chunk_length + 5, 90 * step.chunk_length])


def test_zeros_begin_one_item_anew_while_another_goes_on():
    frontend, audio = torchcep.PNCC(deltas=1), babble(2, 6400)
    step = StreamingStep(frontend, 4)
    state, found = step.initial_state(2), [[], []]
    for number, chunk in enumerate(audio.split(step.chunk_length, 1)):
        if number == 3:
            state, found[1] = [part * torch.tensor([[1], [0]]) for part in state], []
        features, valid, *state = step(chunk, torch.tensor([640, 640]), *state)
        for item in range(2):
            found[item].append(features[item][:, valid[item]])
    for pieces, clip in zip(found, (audio[0], audio[1, 3 * 640 :]), strict=True):
        close(torch.cat(pieces, 1), frontend(clip)[:, : len(clip) // 160 - step.delay])


def test_a_step_skips_what_is_random_in_training():
    frontend = torchcep.Fbank(degrade=True, dither=0.1, normalize=stages.SpecAugment())
    step, audio = StreamingStep(frontend, 5), babble(1, 3000)
    close(run_in_steps(step, step, audio, torch.tensor([3000]))[0], torchcep.Fbank()(audio))


def test_audio_after_the_end_gives_nan():
    step, chunk = StreamingStep(torchcep.Fbank(), 5), babble(2, 800)
    _, _, *state = step(chunk, torch.tensor([800, 799]), *step.initial_state(2))
    features, valid, *_ = step(chunk, torch.tensor([800, 800]), *state)
    assert features[0].isfinite().all() and features[1].isnan().all() and valid.all()


class Summed(stages.RecursiveStage):
    def advance(self, values, state):
        sums = values.cumsum(-1) + (0 if state is None else state)
        return sums, sums[..., -1:]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (WHOLE_UTTERANCE["robust_v3"], "whole utterance"),
        (torchcep.AFE, "AFE has no StreamingStep"),
        (lambda: torchcep.FrontEnd(Summed()), "Summed keeps a state of its own"),
        (torchcep.compat.speechbrain.Fbank, "layout"),
    ],
)
def test_what_has_no_step_is_refused(make, cause):
    with pytest.raises(ValueError, match=cause):
        StreamingStep(make())


def test_wrong_shapes_are_refused():
    step = StreamingStep(torchcep.Fbank())
    with pytest.raises(ValueError, match=r"\(batch, 160\)"):
        step(torch.zeros(1, 100), torch.tensor([100]), *step.initial_state())
    with pytest.raises(ValueError, match=r"initial_state\(2\)"):
        step(torch.zeros(2, 160), torch.tensor([160, 160]), *step.initial_state())
    with pytest.raises(ValueError, match="too long"):
        step(torch.zeros(1, 160), torch.tensor([161]), *step.initial_state())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("record", [torch.export.export, torch.jit.trace])
@pytest.mark.parametrize("has_begun", [False, True])
def test_recording_a_streams_push_is_refused_and_the_stream_goes_on(record, has_begun):
    class Pushing(torch.nn.Module):
        def forward(self, chunk):
            return stream.push(chunk)

    frontend, audio = torchcep.MFCC(deltas=1), babble(4000)
    stream, cut = frontend.stream(), 2000 * has_begun
    pieces = [stream.push(audio[:cut])] if has_begun else []
    with pytest.raises(RuntimeError, match="StreamingStep"):
        record(Pushing(), (audio,))
    close(torch.cat([*pieces, stream.push(audio[cut:]), stream.flush()], -1), frontend(audio))


def test_the_state_keeps_no_graph():
    step = StreamingStep(torchcep.PCEN(learn=True))
    features, _, *state = step(babble(1, 160), torch.tensor([160]), *step.initial_state())
    assert features.requires_grad and not any(part.requires_grad for part in state)


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        self.size = max([self.size, *(each.numel() for each in tree_leaves(result) if torch.is_tensor(each))])
        return result


def test_a_long_step_takes_memory_in_proportion_to_its_chunk_or_is_refused():
    frontend = torchcep.from_config("robust_v3_streaming").eval()
    with LargestTensor() as largest:
        step = StreamingStep(frontend, 1000)
    assert largest.size < 2 * step.chunk_length
    audio, lengths = babble(1, 200_000), torch.tensor([199_000])
    close(run_in_steps(step, step, audio, lengths)[0], frontend(audio, lengths))
    with pytest.raises(ValueError, match="fewer frames"):
        StreamingStep(torchcep.MFCC(normalize=stages.Normalize(window=100_000)), 5000)

"""What every compatible layer takes: further stages, and learning that starts from the tool's own features."""

import pytest
import torch
from torch.export import Dim

import torchcep
from tests.support import OWN_LAYOUTS, babble, close, features_of, moved, usually
from torchcep import compat, stages

pytestmark = pytest.mark.filterwarnings("ignore:.*(empty|all zero)")
HTK = {"TARGETKIND": "MFCC_E_D", "TARGETRATE": 1e5, "WARPFREQ": 0.9, "WARPLCUTOFF": 100, "WARPUCUTOFF": 7000}
STANDARD = {
    "torchaudio MFCC": compat.torchaudio.MFCC,
    "torchaudio LFCC": lambda **extras: compat.torchaudio.LFCC(log_lf=True, n_filter=40, **extras),
    "Kaldi": lambda **extras: compat.kaldi.Fbank(
        num_mel_bins=128, use_energy=True, vtln_warp=1.1, scale=32768, **extras
    ),
    "librosa": compat.librosa.MFCC,
    "Whisper": lambda **extras: compat.whisper.LogMel(128, **extras),
    "HTK": lambda **extras: compat.htk.HCopy(HTK, **extras),
    "HiFi-GAN": compat.hifigan.LogMel,
}
LAYERS = {**STANDARD, **OWN_LAYOUTS}
AUDIO, LENGTHS = babble(2, 6000), torch.tensor([6000, 3100])
own_layouts = pytest.mark.parametrize("make", OWN_LAYOUTS.values(), ids=OWN_LAYOUTS)


@pytest.mark.parametrize("make", LAYERS.values(), ids=LAYERS)
def test_learning_starts_from_the_same_features_and_is_saved(make, speech, tmp_path):
    audio, layer = speech[None, 4000:14_000], make(learn_edges=True, learn_gamma=True)
    features, expected = features_of(layer(audio)), features_of(make()(audio))
    close(features, expected, 1e-5)
    assert not layer.gamma.any() and len(list(layer.parameters())) == 2
    edges = layer.edges.detach()
    (features * torch.randn_like(features)).sum().backward()
    torch.optim.Adam(layer.parameters(), 1e-2).step()
    assert layer.gamma.min() >= 0 and layer.gamma.max() > 1e-3 and (layer.edges - edges).abs().max() > 1
    layer.save(tmp_path / "a")
    learned = features_of(torchcep.load(tmp_path / "a").eval()(audio))
    assert torch.equal(learned, features_of(layer(audio))) and not torch.allclose(learned, expected, atol=1e-2)


@pytest.mark.parametrize("make", STANDARD.values(), ids=STANDARD)
def test_wild_edges_leave_no_filter_empty_that_was_not(make):
    layer = make(learn_edges=True)
    before = layer.filterbank()[0].any(1)
    torch.nn.init.normal_(layer.filterbank.offset, std=5)
    weights = layer.filterbank()[0]
    assert torch.equal(weights.any(1), before) and weights.min() >= 0 and (layer.edges.diff() > 0).all()


@pytest.mark.parametrize("make", STANDARD.values(), ids=STANDARD)
def test_further_stages_follow_the_tools_own_with_lengths(make):
    def further():
        return [stages.DCT(5), stages.Stack(3, 2), stages.Normalize()]

    layer, plain = make(stages=further()), make()
    close(layer(AUDIO, LENGTHS), stages.Chain(*further())(plain(AUDIO, LENGTHS), plain.output_lengths(LENGTHS)))
    assert layer.n_features == 15 and torch.equal(
        layer.output_lengths(LENGTHS), (plain.output_lengths(LENGTHS) + 1) // 2
    )


def test_further_stages_in_a_config_and_before_another_layout():
    recipe = {"type": "speechbrain.Fbank", "stages": ["Deltas", {"type": "Stack", "frames": 2, "stride": 2}]}
    plain = compat.speechbrain.Fbank()
    expected = stages.Chain(stages.Deltas(), stages.Stack(2, 2))(
        plain(AUDIO, LENGTHS).mT, plain.output_lengths(LENGTHS)
    )
    close(torchcep.from_config(recipe)(AUDIO, LENGTHS), expected.mT)


@own_layouts
def test_short_empty_half_and_meta_input(make):
    layer = moved(make(learn_edges=True))
    for audio, lengths in ((AUDIO, [0, 100]), (AUDIO[:, :100], None), (AUDIO[:, :0], None), (AUDIO[:0], None)):
        features = features_of(layer(audio, lengths))
        assert len(features) == len(audio) and features.isfinite().all()
    expected = features_of(layer(AUDIO, LENGTHS))
    assert torch.equal(features_of(layer(AUDIO[0])), features_of(layer(AUDIO[:1]))[0])
    layer.output_dtype = torch.bfloat16
    assert torch.equal(features_of(layer(AUDIO, LENGTHS)), expected.bfloat16())
    assert features_of(layer.to("meta")(AUDIO.to("meta"), LENGTHS.to("meta"))).shape == expected.shape


@pytest.mark.parametrize("name", usually(OWN_LAYOUTS, "SpeechBrain", "Whisper's extractor"))
def test_one_compiled_graph_gives_the_same(name):
    torch.compiler.reset()
    layer = OWN_LAYOUTS[name]()
    compiled = torch.compile(layer, fullgraph=True, dynamic=True, backend="eager")
    close(features_of(compiled(AUDIO, LENGTHS)), features_of(layer(AUDIO, LENGTHS)))


@pytest.mark.parametrize("name", usually(OWN_LAYOUTS, "SeamlessM4T"))
def test_an_exported_program_takes_other_shapes(name):
    layer, other = OWN_LAYOUTS[name]().eval(), (babble(3, 4321), torch.tensor([4321, 700, 2000]))
    shapes = {0: Dim.DYNAMIC, 1: Dim.DYNAMIC}, {0: Dim.DYNAMIC}
    program = torch.export.export(layer, (AUDIO, LENGTHS), dynamic_shapes=shapes)
    close(features_of(program.module()(*other)), features_of(layer(*other)), 2e-4)

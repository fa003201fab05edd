"""The smaller transforms of torchaudio and torchlibrosa, alone and fused, against the originals."""

import copy
import pickle

import pytest
import torch
import torchaudio
import torchlibrosa
from torch import nn
from torchaudio import transforms

import torchcep
from tests.support import babble, close, python
from torchcep import compat

pytestmark = pytest.mark.filterwarnings("ignore:.*(empty|all zero)")
AUDIO, POWER = babble(2, 2, 6000), babble(2, 2, 201, 30) ** 2
SPECTRUM = torch.randn(2, 2, 201, 30, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
CASES = [
    ("Resample", (44100, 16000), AUDIO),
    ("Resample", (48000, 16000, "sinc_interp_kaiser", 64, 0.9475937, 14.7), AUDIO),
    ("Resample", (16000, 22050, "sinc_interp_kaiser"), AUDIO),
    ("Resample", (2051, 300), AUDIO),
    ("Resample", (16000, 16000), AUDIO),
    ("Spectrogram", (), AUDIO),
    ("Spectrogram", (441, 300, 77, 9, torch.hamming_window, 1.0, True, {"periodic": False}, True, "constant"), AUDIO),
    ("Spectrogram", (512, 401, 99, 0, torch.hann_window, None, "frame_length", None, False, None), AUDIO),
    ("Spectrogram", (512, 401, 99, 0, torch.hann_window, 3.0, False, None, False), AUDIO[0, 0]),
    ("Spectrogram", (22, None, None, 0, torch.hann_window, 2.0, False, None, True, "replicate", False), AUDIO),
    ("InverseSpectrogram", (), SPECTRUM),
    ("InverseSpectrogram", (400, 300, 70, 3, torch.hamming_window, True), SPECTRUM),
    ("InverseSpectrogram", (400, 300, 70, 0, torch.hann_window, "frame_length"), SPECTRUM),
    ("MelScale", (40,), POWER),
    ("MelScale", (20, 22050, 50.0, 9000.0, 201, "slaney", "slaney"), POWER),
    ("AmplitudeToDB", ("magnitude",), POWER),
    ("AmplitudeToDB", ("power", 20), POWER),
    ("AmplitudeToDB", ("power", 20), POWER[0, 0]),
    *((name, (25, iid), POWER) for name in ("TimeMasking", "FrequencyMasking") for iid in (False, True)),
    ("TimeMasking", (25, True, 0.4), POWER),
]


def assert_same(ours, theirs, given, *rest, tolerance=1e-4):
    outcomes = []
    for layer in (ours, theirs):
        torch.manual_seed(3)
        first = given.clone().requires_grad_()
        result = layer(first, *rest)
        result = torch.view_as_real(result) if result.is_complex() else result
        (gradient,) = torch.autograd.grad((result * torch.randn(result.shape)).sum(), first)
        outcomes.append((result, torch.view_as_real(gradient) if gradient.is_complex() else gradient))
    for found, expected in zip(*outcomes, strict=True):
        close(found, expected, tolerance)
    with torch.no_grad():
        torch.manual_seed(3)
        assert ours(given, *rest).dtype is theirs(given, *rest).dtype


@pytest.mark.parametrize(
    ("name", "arguments", "given"), CASES, ids=[f"{case[0]}{place}" for place, case in enumerate(CASES)]
)
def test_values_gradients_draws_and_checkpoints(name, arguments, given):
    theirs, built = getattr(transforms, name)(*arguments), getattr(compat.torchaudio, name)(*arguments)
    swapped = pickle.loads(pickle.dumps(compat.replace_torchaudio(copy.deepcopy(theirs))))
    for ours in (built, swapped):
        assert type(ours) is getattr(compat.torchaudio, name)
        assert_same(ours, theirs, given)
        assert all(getattr(ours, key) == value for key, value in vars(theirs).items() if key[0] != "_")
        torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), atol=1e-4, rtol=0)
        ours.load_state_dict(theirs.state_dict())
    if name == "InverseSpectrogram":
        assert_same(built, theirs, given, 1500)
    if name.endswith("Masking"):
        assert_same(built, theirs, given, -7.0)


def test_the_function_has_torchaudios_count_of_samples():
    # float32 loses the 1/441 by which the count passes a whole number.
    audio = babble(next(n for n in range(441_000, 442_000) if n * 160 % 441 == 1))
    close(compat.torchaudio.resample(audio, 44100, 16000), torchaudio.functional.resample(audio, 44100, 16000))


def tagger():
    return nn.Sequential(
        transforms.Resample(44100, 16000), transforms.MFCC(melkwargs={"n_mels": 40, "normalized": True})
    )


def panns():
    return nn.Sequential(
        torchlibrosa.Spectrogram(256, 80, 200), torchlibrosa.LogmelFilterBank(16000, 256, 20, 50, ref=2.0, top_db=30)
    )


@pytest.mark.parametrize("swaps_first", [False, True])
def test_the_tables_of_a_checkpoint_are_adopted_and_kept(swaps_first, tmp_path):
    theirs, ours = tagger(), tagger()
    checkpoint = {name: table.bfloat16() * (1 + torch.rand(table.shape)) for name, table in theirs.state_dict().items()}
    theirs.load_state_dict(checkpoint)
    (compat.replace_torchaudio(ours) if swaps_first else ours).load_state_dict(checkpoint)
    ours = pickle.loads(pickle.dumps(ours if swaps_first else compat.replace_torchaudio(ours)))
    ours[1].save(tmp_path / "saved")
    ours[1] = torchcep.load(tmp_path / "saved")
    assert_same(ours, theirs, AUDIO)
    torch.testing.assert_close(dict(ours.state_dict()), checkpoint)


def test_a_checkpoint_that_cannot_be_followed_is_refused():
    with pytest.raises(RuntimeError, match=r"fb: the checkpoint has shape \(201, 30\)"):
        compat.torchaudio.MelSpectrogram(n_mels=40).load_state_dict(transforms.MelSpectrogram(n_mels=30).state_dict())
    with pytest.raises(RuntimeError, match="kernel: the checkpoint's filter"):
        compat.torchaudio.Resample(441, 160).load_state_dict(
            {"kernel": torch.ones_like(transforms.Resample(441, 160).kernel)}
        )
    model = panns()
    model[0].stft.conv_imag.weight[5] *= 2
    with pytest.raises(ValueError, match=r"Cannot replace 0: .*not a windowed DFT"):
        compat.replace_torchaudio(model)


CHAINS = {
    "mel": lambda: nn.Sequential(
        transforms.MelSpectrogram(n_mels=40), transforms.AmplitudeToDB(top_db=30), nn.Tanhshrink()
    ),
    "apart": lambda: nn.Sequential(
        transforms.Spectrogram(pad=5, normalized=True), transforms.MelScale(40), transforms.AmplitudeToDB()
    ),
    "bins": lambda: nn.Sequential(transforms.Spectrogram(power=1), transforms.AmplitudeToDB("magnitude", 30)),
    "PANNs": panns,
}


@pytest.mark.parametrize("name", CHAINS)
def test_neighbours_in_a_sequential_run_as_one_unless_one_has_a_hook(name, monkeypatch):
    theirs, audio, heard = CHAINS[name](), AUDIO[0] if name == "PANNs" else AUDIO, []
    ours = pickle.loads(pickle.dumps(compat.replace_torchaudio(copy.deepcopy(theirs))))
    assert not any(isinstance(part, nn.Conv1d) for part in ours.modules())
    theirs.load_state_dict(ours.state_dict())
    with monkeypatch.context() as patch:
        patch.delattr(type(ours[1]), "forward")
        assert_same(ours, theirs, audio)
    assert_same(ours.double(), theirs.double(), audio.double())
    ours.float()[1].register_forward_hook(lambda *arguments: heard.append(1))
    assert_same(ours, theirs.float(), audio)
    assert heard


def test_filters_that_learn_get_the_originals_gradient():
    theirs = panns()
    theirs[1].melW.requires_grad_()
    ours = compat.replace_torchaudio(copy.deepcopy(theirs))
    close(*(torch.autograd.grad(model(AUDIO[0]).sum(), model[1].melW)[0] for model in (ours, theirs)))


def test_torchlibrosas_layers_can_be_built():
    theirs = (
        torchlibrosa.Spectrogram(128, None, 99, "hamming", True, "constant", 1.0),
        torchlibrosa.LogmelFilterBank(8000, 128, 9),
    )
    ours = (
        compat.torchlibrosa.Spectrogram(128, None, 99, "hamming", True, "constant", 1.0),
        compat.torchlibrosa.LogmelFilterBank(8000, 128, 9),
    )
    assert_same(nn.Sequential(*ours), nn.Sequential(*theirs), AUDIO[0])


def test_options_reach_the_front_ends_or_raise():
    assert list(compat.replace_torchaudio(CHAINS["mel"](), learn_edges=True).parameters())
    with pytest.raises(ValueError, match="learn_edges is for a MelSpectrogram"):
        compat.replace_torchaudio(CHAINS["apart"](), learn_edges=True)


@pytest.mark.parametrize("warp", [1.0, 0.9])
def test_kaldis_banks(warp):
    arguments = 128, 1024, 32000, 3.0, -800.0, 100.0, -1500.0, warp
    for pair in zip(
        compat.kaldi.get_mel_banks(*arguments), torchaudio.compliance.kaldi.get_mel_banks(*arguments), strict=True
    ):
        close(*pair)


def test_the_first_sample_can_be_mirrored_as_in_ecapa():
    audio = AUDIO[0] + 0.3
    mel = transforms.MelSpectrogram(16000, 512, 400, 160, 20, n_mels=40, window_fn=torch.hamming_window)
    options = {"filterbank": "htk_hz", "center": True, "window": "periodic_hamming"}
    ours = torchcep.FrontEnd(**options, conventions={"preemphasis_over": "reflected_signal"})
    for backend in ("native", "reference"):
        with torchcep.use_backend(backend):
            assert_same(ours, lambda x: mel(x - 0.97 * torch.cat([x[:, 1:2], x[:, :-1]], 1)), audio)


def test_neither_package_is_imported():
    code = "import sys, torch, torchcep; torchcep.compat.torchaudio.Resample(3, 2)(torch.ones(9)); print(*sys.modules)"
    assert not {"torchaudio", "torchlibrosa", "soxr"} & set(python("-c", code).split())


def test_a_layer_that_is_built_again_shares_nothing_with_earlier_ones():
    expected = transforms.MFCC(melkwargs={"n_mels": 41})(AUDIO)
    for is_inference in (True, False, True, False):
        with torch.inference_mode(is_inference):
            layer = compat.torchaudio.MFCC(melkwargs={"n_mels": 41})
        assert layer.training
        close(pickle.loads(pickle.dumps(layer))(AUDIO), expected)
        layer.eval().window.zero_(), layer.filterbank.weights.zero_(), layer.dct_mat.zero_()
        layer.stages[0].register_forward_hook(lambda *arguments: 1 / 0)

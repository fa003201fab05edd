"""The examples in the README and the docs run, and their links lead somewhere."""

import importlib
import re
import shlex
import shutil

import librosa
import pytest
import torch
import torchaudio
import torchlibrosa
from ruamel.yaml import YAML

import torchcep
from tests.support import ROOT, close, usually
from tests.training import tones
from torchcep import cli
from torchcep.training.claims import EXPERIMENTS
from torchcep.training.config import Config, make_config

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md")), ROOT / "benchmarks/README.md"]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


WITH_CODE = [page for page in PAGES if blocks(page, "python")]
# These train a model, or export one.
QUICK = [page for page in WITH_CODE if page.stem not in ("tutorial", "export")]


@pytest.mark.parametrize("page", usually(WITH_CODE, *QUICK), ids=lambda page: page.name)
def test_python_and_yaml_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "example"}
    for code in blocks(page, "python"):
        exec(compile(code, page, "exec"), names)
    assert "torchcep" in names
    for text in blocks(page, "yaml"):
        assert torchcep.from_config(YAML(typ="safe").load(text)).n_features > 0


def commands(page):
    """The arguments of each line that calls the command line."""
    for line in "\n".join(blocks(page, "sh")).replace("\\\n", " ").splitlines():
        if found := re.match(r"(?:\S*torchcep |.*(train)\.py )(.*)", line):
            yield [*filter(None, [found[1]]), *shlex.split(found[2], comments=True)]


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore")
def test_shell_examples_run_on_toy_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("DIR", "WORDS", "clips"):
        tones.word_folders(tmp_path / name, 3, 1)
    tones.word_folders(tmp_path / "SOUNDS", 8, 2)
    for name in ("AN4", "SENTENCES"):
        tones.sphinx(tmp_path / name, 3)
    for made, name in zip(
        tones.sounds(tmp_path, ["helicopter", "street", "cafe", "music"]), ("NOISE", "ROOMS"), strict=True
    ):
        made.rename(name)
    for name in ("TRAINING_NOISE", "UNHEARD_NOISE"):
        shutil.copytree("NOISE", name)
    for name in ("one.wav", "one.flac", "two.flac"):
        tones.speak(tmp_path / name, "low")
    (tmp_path / "wav.scp").write_text("key two.flac")
    (tmp_path / "my.yaml").write_text("frontend: PNCC")
    shutil.copytree(ROOT / "configs", "configs")
    tones.draw_nothing(monkeypatch)
    monkeypatch.setattr("torchcep.training.runs.report._embedded", lambda figure: "")
    # The experiments have a test of their own. Here the command must only reach them, with folders that exist.
    testbeds = []
    for paper in EXPERIMENTS:
        monkeypatch.setitem(EXPERIMENTS, paper, lambda testbed: [str(testbeds.append(testbed))])
    found = [arguments for page in PAGES for arguments in commands(page)]
    assert len(found) >= 10
    for arguments in sorted(found, key=lambda arguments: arguments[0] != "train"):
        if arguments[0] in ("train", "compare"):
            arguments += [
                *tones.SMALL,
                "train.epochs=1",
                "--overwrite",
                *(["--seeds=1"] if arguments[0] == "compare" else []),
            ]
        assert cli.main(arguments) == 0, arguments
    assert len(testbeds) == len(EXPERIMENTS)


@every_page
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


def test_every_setting_and_stage_is_documented():
    settings, reference = ((ROOT / f"docs/{name}.md").read_text() for name in ("training", "reference"))
    config = make_config({"frontend": "MFCC"}).as_dict()
    for section in Config.__annotations__.keys() - {"frontend", "seed"}:
        assert all(f".{key}`" in settings for key in config[section]), section
    assert all(f"`{name}`" in reference for name in torchcep.stages.__all__)


def test_the_api_reference_has_every_public_name():
    """Only an entry of a summary or a directive counts, and not a name in a sentence."""
    text = "\n".join(page.read_text() for page in PAGES if page.parent.name == "api")
    listed = {f"torchcep.{name}" for name in re.findall(r"(?m)^   (\w+)$", text)}
    listed |= set(re.findall(r"(?m)^\.\. auto\w+:: (\S+)$", text))
    for name in re.findall(r"(?m)^\.\. automodule:: (\S+)$", text):
        listed |= {f"{name}.{member}" for member in importlib.import_module(name).__all__}
    public = {f"{module.__name__}.{name}" for module in (torchcep, torchcep.compat) for name in module.__all__}
    # These two are shown in the modules that they come from.
    assert {"torchcep.analysis.design_entropic_filterbank", "torchcep.compat.torchaudio.replace_torchaudio"} <= listed
    elsewhere = {"__version__", "compat", "design_entropic_filterbank", "compat.replace_torchaudio"}
    assert {name.removeprefix("torchcep.") for name in public - listed} == elsewhere


def test_the_version_is_the_same_everywhere():
    assert YAML(typ="safe").load((ROOT / "CITATION.cff").read_text())["version"] == torchcep.__version__
    assert re.findall(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[0] == torchcep.__version__


@pytest.mark.filterwarnings("ignore")
def test_the_recipes_give_their_projects_formulas():
    names = {}
    for code in blocks(ROOT / "docs/compatibility.md", "python"):
        exec(code, names)
    audio, emphasized = names["audio"], names["emphasized"]

    def power(signal, n_fft, hop, window):
        return torch.stft(signal, n_fft, hop, len(window), window, return_complex=True).abs() ** 2

    slaney = torch.from_numpy(librosa.filters.mel(sr=16000, n_fft=512, n_mels=80))
    close(names["espnet"](audio), (slaney @ power(audio, 512, 128, torch.hann_window(512))).clamp_min(1e-10).log())
    panns = torchlibrosa.LogmelFilterBank(32000, 1024, 64, 50, 14000, top_db=None)
    close(names["panns"](audio), panns(torchlibrosa.Spectrogram(1024, 320)(audio))[:, 0])
    banks = torchaudio.compliance.kaldi.get_mel_banks(128, 1024, 32000, 0.0, 15000.0, 100.0, -500.0, 1.0)[0]
    bands = banks @ power(emphasized, 1024, 320, torch.hann_window(800, periodic=False))[:, :-1]
    close(names["passt"](emphasized), ((bands + 1e-5).log() + 4.5) / 5, 1e-3, scale=1)
    mel = torchaudio.transforms.MelSpectrogram(
        16000, 512, 400, 160, 20, 7600, n_mels=80, window_fn=torch.hamming_window
    )
    logs = (mel(audio - 0.97 * torch.nn.functional.pad(audio, (1, 0), "reflect")[:, :-1]) + 1e-6).log()
    close(names["ecapa"](audio), logs - logs.mean(-1, keepdim=True), 1e-3, scale=1)

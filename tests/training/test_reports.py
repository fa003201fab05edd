"""The commands that make many runs and report on them: compare and claims."""

import html.parser
import json

import pytest

import torchcep
from tests.training import tones
from tests.training.running import command, metrics
from torchcep.training.runs.comparison import shared_configs

pytestmark = [pytest.mark.filterwarnings("ignore"), pytest.mark.usefixtures("without_pictures")]


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data.strip())


def test_a_comparison_goes_on_where_it_stopped_and_keeps_names_as_text(words, tmp_path, monkeypatch):
    odd = tmp_path / "<script>$a_{$ & b.yaml"
    odd.write_text("frontend: Fbank\nmodel: {channels: 99}")
    noise, _ = tones.sounds(tmp_path, ["<i>hum"])
    out, trained, train = tmp_path / "out", [], torchcep.training.runs.run._train_and_test
    arguments = ["compare", "mfcc", odd, "--data", words, "--noise", noise, "--seeds", 2, "--out", out]
    arguments += [*tones.SMALL[1:], "train.epochs=2", "test.snrs=[10, -10]"]

    def interrupted_once(setting, *rest):
        trained.append(setting.config)
        if len(trained) == 3:
            raise KeyboardInterrupt
        return train(setting, *rest)

    monkeypatch.setattr("torchcep.training.runs.run._train_and_test", interrupted_once)
    assert [command(*arguments), command(*arguments)] == [130, 0]
    assert [config.seed for config in trained] == [0, 0, 1, 1, 1] and {config.model.channels for config in trained} == {
        64
    }
    page = Page((out / "report.html").read_text())
    assert not page.tags & {"script", "i", "link"} and {odd.stem, "<i>hum_10db"} <= set(page.texts)
    assert len(page.sources) == 1 and all(source.startswith("data:image/png") for source in page.sources)
    rates = [metrics(out / f"mfcc/seed-{seed}")["error_rate"]["white_-10db"] for seed in range(2)]
    assert json.loads((out / "summary.json").read_text())["mfcc"]["mean"]["white_-10db"] == pytest.approx(
        sum(rates) / 2
    )


@pytest.mark.exhaustive
def test_the_claims_command_writes_every_table_and_figure(words, tmp_path, monkeypatch):
    monkeypatch.setattr("torchcep.training.claims.findings._RESAMPLES", 20)
    noise, rooms = tones.sounds(tmp_path, ["helicopter", "street", "cafe", "music"])
    folders = ["--data", words, "--phones", tones.sphinx(tmp_path / "phones"), "--noise", noise, "--rooms", rooms]
    settings = ["model.channels=8", "model.states=2", "model.mixtures=1", "train.epochs=1"]
    assert command("claims", *folders, "--out", tmp_path / "out", "--seeds", 1, *settings) == 0
    page = (tmp_path / "out/claims.md").read_text()
    assert page.count("\n## ") == 4 and page.count("![") == len(list((tmp_path / "out/figures").iterdir())) == 4
    assert "Model-labelled" in (tmp_path / "out/phones.ctm").read_text()


@pytest.mark.parametrize(("base", "speed"), [(None, 0.0), ("librispeech", 0.1)])
def test_the_strong_baseline_keeps_its_recordings_to_itself(base, speed):
    configs = shared_configs(["strong_baseline", "robust_v3"], ["train.epochs=3"], base)
    found = [(each.augment.noise, each.augment.rooms, each.augment.speed) for each in configs.values()]
    assert found == [(0.75, 0.35, speed), (0, 0, speed)]
    assert len({(each.model, each.train) for each in configs.values()}) == 1

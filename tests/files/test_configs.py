import pytest
import torch

import torchcep
from tests.support import babble
from torchcep import stages
from torchcep._files.configs import shipped_configs

YAML = """\
# A root on two branches
frontend:
  n_mels: 030
  floor: 1e-3
  center: No
  stages:
    - {type: Root, gamma: 2E-1}
    - type: Branches
      branches: [DCT, [{type: FrequencyFilter, filter: h2}, {type: DCT, n_ceps: 5}]]
  normalize: {type: Normalize, window: 50}
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n\r\n", "\r", " \t\n"])
def test_yaml_as_people_save_it(tmp_path, encoding, newline):
    (tmp_path / "a.yaml").write_bytes(YAML.replace("\n", newline).encode(encoding))
    branches = stages.Branches(stages.DCT(), [stages.FrequencyFilter("h2"), stages.DCT(5)])
    expected = torchcep.FrontEnd(
        stages.Root(0.2), branches, n_mels=30, floor=0.001, normalize=stages.Normalize(window=50)
    )
    assert torch.equal(torchcep.from_config(tmp_path / "a.yaml")(babble(3000)), expected(babble(3000)))


BOMB = "a: &a [1, 1, 1, 1, 1, 1, 1, 1]\n" + "".join(
    f"{b}: &{b} [{', '.join(['*' + a] * 8)}]\n" for a, b in zip("abcdefghi", "bcdefghij", strict=True)
)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("frontend: {type: MFCC, n_cep: 3}", "Did you mean 'n_ceps'"),
        ("frontend: {type: MFC}", "Did you mean 'MFCC'"),
        ("frontend: {type: os.system}", "not known"),
        ("frontend: DCT", "not a front-end"),
        ("frontend: {n_mels: 3}", "type: NAME"),
        ("frontend: {stages: Log}", "must be a list"),
        ("fronted: MFCC", "no 'frontend' section"),
        ("frontend: {type: MFCC, deltas: 1, deltas: 2}", "duplicate key"),
        ("frontend: !!python/object/apply:print [1]", "not valid YAML"),
        ("frontend: [", "not valid YAML"),
        ("", "must hold sections"),
        ("frontend: &a {stages: [*a]}", "contains itself"),
        (f"frontend: {{stages: [{'Log, ' * 200}]}}", "more than 128 stages"),
        (f"frontend: {{stages: [{'Deltas, ' * 30}]}}", "the limit is 2048"),
        (BOMB, "expands to more than"),
        # The mistake at its end shows that the parser never sees it.
        (f"frontend: {{window: [{'0,' * (2**21 - 3)}]]", "expands to more than"),
        ("frontend: MFCC # caf\xc3\xa9 caf\xe9", "line 1: this is not UTF-8"),
    ],
    ids=lambda value: value[:40],
)
def test_wrong_configs(tmp_path, text, message):
    (tmp_path / "a.yaml").write_bytes(text.encode("latin-1"))
    with pytest.raises(ValueError, match=message):
        torchcep.from_config(tmp_path / "a.yaml")


def test_shipped_configs_are_found_by_name():
    assert torchcep.from_config("mfcc").n_features == torchcep.from_config(shipped_configs()["mfcc"]).n_features == 39
    with pytest.raises(FileNotFoundError, match="Did you mean 'robust'"):
        torchcep.from_config("robus")

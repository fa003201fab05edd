"""Wrong arguments fail at construction, and configs build what they say."""

import pytest
import torch

import torchcep
from tests.support import babble, close
from torchcep import stages
from torchcep._yaml import shipped_configs


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        ("Fbank", {"n_mels": 128, "n_fft": 400, "f_min": 0}, "leaves 4 filters without an FFT bin"),
        ("Fbank", {"n_mels": 300}, "more filters than the 257 bins"),
        ("Fbank", {"n_mels": 0}, "n_mels=0"),
        ("Fbank", {"n_mels": 40.5}, "whole number"),
        ("Fbank", {"n_mels": 10**9}, "n_mels=1000000000"),
        ("Fbank", {"n_fft": 2**30}, "n_fft=1073741824"),
        ("Fbank", {"n_fft": 65536, "n_mels": 2000}, "too many"),
        ("Fbank", {"n_mel": 40}, "no option 'n_mel'"),
        ("MFCC", {"n_ceps": 24}, "more cepstra than the 23 bands"),
        ("MFCC", {"win_length": 600, "n_fft": 512}, "does not fit"),
        ("MFCC", {"hop_length": 0}, "hop_length=0"),
        ("MFCC", {"sample_rate": -1}, "sample_rate=-1"),
        ("MFCC", {"f_max": 9000}, "Nyquist"),
        ("MFCC", {"f_min": 500, "f_max": 400}, "must be below"),
        ("MFCC", {"window": "haming"}, "Did you mean 'hamming'"),
        ("MFCC", {"window": torch.ones(300), "win_length": 400}, "300 values"),
        ("MFCC", {"preemphasis": float("nan")}, "preemphasis=nan"),
        ("MFCC", {"floor": 0}, "floor=0"),
        ("MFCC", {"power": 0}, "power=0"),
        ("MFCC", {"dither": -1}, "dither=-1"),
        ("MFCC", {"center": "no"}, "True or False"),
        ("MFCC", {"deltas": 3}, "deltas=3"),
        ("MFCC", {"normalize": "meanvar"}, "Did you mean 'mean_var'"),
        ("MFCC", {"lifter": "sine"}, "lifter='sine'"),
        ("Fbank", {"edges": [100, 300, 200]}, "each above the one before"),
        ("Fbank", {"edges": [100, 300, 9000]}, "outside"),
        ("Fbank", {"edges": [100, 300, 900], "n_mels": 5}, "needs 7 edges"),
        ("Fbank", {"edges": "entropic"}, "design_entropic_filterbank"),
        ("RootCepstrum", {"gamma": 0}, "gamma=0"),
        ("RootCepstrum", {"gamma": 1.5}, "gamma=1.5"),
        ("RootCepstrum", {"gamma": [0.1, 0.2]}, "2 values for 24 bands"),
        ("DSCC", {"lag": 0}, "lag=0"),
        ("CepstralTimeMatrix", {"stack": 8}, "odd number"),
        ("CepstralTimeMatrix", {"stack": 3}, "more columns"),
        ("CepstralTimeMatrix", {"subtraction": stages.ModulationSubtraction(5)}, "stack=5"),
        ("DecorrelatedCepstrum", {"filter": "h3"}, "filter='h3'"),
        ("PCEN", {"r": 2}, "r=2"),
    ],
    ids=str,
)
def test_impossible_arguments(kind, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        getattr(torchcep, kind)(**arguments)


def test_a_misspelt_own_argument_gets_a_suggestion():
    with pytest.raises(TypeError, match="Did you mean 'learn_gamma'"):
        torchcep.RootCepstrum(learn_gama=True)


def test_parts_that_cannot_share_an_fft_say_why():
    with pytest.raises(ValueError, match=r"power \(1.0 and 2.0\)"):
        torchcep.Combined(torchcep.RootCepstrum(), torchcep.DSCC())


@pytest.mark.parametrize(
    "option",
    [
        *({"window": "hann"}, {"win_length": 320}, {"hop_length": 80}, {"n_fft": 1024}, {"center": True}),
        *({"preemphasis": 0.9}, {"remove_dc": True}, {"dither": 0.1}, {"sample_rate": 16001}),
    ],
    ids=str,
)
def test_parts_must_agree_on_each_thing_before_the_filterbank(option):
    with pytest.raises(ValueError, match=f"differ in {next(iter(option))}"):
        torchcep.Combined(torchcep.MFCC(), torchcep.MFCC(**option))


def test_stored_statistics_must_be_fitted_first():
    frontend = torchcep.MFCC(lifter="statistical", normalize="stored_mean")
    with pytest.raises(RuntimeError, match=r"Call \.fit"):
        frontend(babble(1000))
    with pytest.raises(TypeError, match="Pass a list"):
        frontend.fit(iter([babble(1000)]))
    with pytest.raises(ValueError, match="no frames"):
        frontend.fit([babble(100)])


def test_stages_work_alone_on_any_leading_dimensions():
    values, lengths = torch.rand(2, 3, 20, 15), torch.tensor([15, 4])
    chain = stages.Chain(stages.Log(), stages.DCT(5), stages.Deltas(), stages.Normalize())
    result = chain(values, lengths)
    assert result.shape == (2, 3, 10, 15) and not result[1, ..., 4:].any()
    close(result[1, 2, :, :4], chain(values[1, 2, :, :4]))
    with pytest.raises(ValueError, match="sized for 20 channels"):
        chain(values.mT)
    with pytest.raises(RuntimeError, match=r"bind\(20\)"):
        stages.Root(learn=True, per_band=True)(values)


YAML = """\
# A root on two branches
frontend:
  n_mels: 030
  floor: 1e-3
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
        ("frontend: {type: MFCC, deltas: 1, deltas: 2}", "set twice"),
        ("frontend: !!python/object/apply:print [1]", "not valid YAML"),
        ("frontend: [", "not valid YAML"),
        ("", "must hold sections"),
        ("frontend: &a {stages: [*a]}", "contains itself"),
        (f"frontend: {{stages: [{'Log, ' * 200}]}}", "more than 128 stages"),
        (f"frontend: {{stages: [{'Deltas, ' * 30}]}}", "the limit is 2048"),
        (BOMB, "expands to more than"),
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

import itertools
import sys

from torchcep import _progress


def run_for_100_seconds(monkeypatch):
    clock = itertools.count()
    monkeypatch.setattr(_progress, "monotonic", lambda: now)
    now = 0
    for _ in _progress.Progress(range(100), "Working", mininterval=0, miniters=1):
        now = next(clock)


def test_a_log_gets_a_line_now_and_then(monkeypatch, capsys):
    run_for_100_seconds(monkeypatch)
    said = capsys.readouterr().err
    assert "\r" not in said and [line[:7] for line in said.splitlines()] == 4 * ["Working"] and "100/100" in said


def test_a_terminal_gets_a_bar(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run_for_100_seconds(monkeypatch)
    assert capsys.readouterr().err.count("\rWorking") > 100

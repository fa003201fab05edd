"""Races this checkout against another, row by row: `python benchmarks/against.py OTHER frontends.py [ARGUMENTS]`.

OTHER is a checkout whose kernel is built. Each runs this checkout's benchmark in a process of its own. They take turns
at every timing, so that a busy machine slows both alike. Rows are compared by their first figure, which is our time.
"""

import argparse
import contextlib
import io
import multiprocessing
import runpy
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent


def work(checkout, command, connection):
    """Sends None whenever it wants a turn, and at last what the benchmark printed."""

    def wait_for_turn():
        connection.send(None)
        connection.recv()

    connection.recv()
    sys.path.insert(0, str(checkout))
    import timing

    import torchcep

    if not Path(torchcep.__file__).is_relative_to(checkout):
        raise SystemExit(f"{checkout} holds no torchcep.")
    timing.wait_for_turn, timing.hardware, sys.argv = wait_for_turn, lambda device: "", command
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        runpy.run_path(str(HERE / command[0]), run_name="__main__")
    connection.send(printed.getvalue())


def outputs(checkouts, command):
    context, waiting, printed = multiprocessing.get_context("spawn"), {}, {}
    for number, checkout in enumerate(checkouts):
        waiting[number], theirs = context.Pipe()
        context.Process(target=work, args=(checkout, command, theirs), daemon=True).start()
        theirs.close()
    while waiting:
        for number, connection in list(waiting.items()):
            connection.send(None)
            if (text := connection.recv()) is not None:
                printed[number] = text
                del waiting[number]
    return [printed[number] for number in sorted(printed)]


def rows(text):
    """The first two cells of each table's rows. A row that only repeats a time for another peer is left out."""
    cells = [[cell.strip() for cell in line.split("|")[1:3]] for line in text.splitlines() if line.startswith("|")]
    return [row for row, before in zip(cells, [None, *cells], strict=False) if row != before and row[0] != "---"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("command", nargs=argparse.REMAINDER)
    arguments = parser.parse_args()
    ours, theirs = map(rows, outputs([HERE.parent, arguments.other.resolve()], arguments.command))
    for (name, here), (_, there) in zip(ours, theirs, strict=True):
        try:
            print(f"| {name} | {here} | {there} | {float(here) / float(there):.2f} |")
        except ValueError:
            print(f"\n| {name}: {here} | Here | There | Here over there |\n| --- | --- | --- | --- |")

"""Prints the lowest version of each dependency that users install, as pip's requirements."""

import re
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path

EXTRAS = ("export", "plot", "train")


def lowest(pyproject: Path) -> Iterator[str]:
    project = tomllib.loads(pyproject.read_text(encoding="utf-8"))["project"]
    optional = (requirement for extra in EXTRAS for requirement in project["optional-dependencies"][extra])
    for requirement in (*project["dependencies"], *optional):
        if requirement.startswith(f"{project['name']}["):
            continue
        if not (bound := re.fullmatch(r"([\w.-]+)>=([\d.]+)(;.*)?", requirement)):
            raise ValueError(f"{requirement!r} must be of the form NAME>=VERSION, so that its lower bound is tested.")
        # With ==, a local build such as torch's +cpu could stand in, and torchaudio's wheel cannot load beside that.
        yield f"{bound[1]}==={bound[2]}"


if __name__ == "__main__":
    print("\n".join(lowest(Path(sys.argv[1]))))

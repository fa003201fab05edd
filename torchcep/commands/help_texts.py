"""What --help adds to the options: configs, settings and examples."""

import textwrap
from collections.abc import Iterable

from .._files.configs import shipped_configs
from ..training.config import default_settings

_WIDTH = 100


def _paragraph(title: str, words: Iterable[str]) -> str:
    indent = {"initial_indent": "  ", "subsequent_indent": "  "}
    return f"{title}:\n" + textwrap.fill("  ".join(words), _WIDTH, break_on_hyphens=False, **indent)  # type: ignore[arg-type]


def configs() -> str:
    """Each with the start of its first comment."""
    lines = ["configs:"]
    for name, path in shipped_configs().items():
        about = path.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
        lines.append(f"  {name:<24}{textwrap.shorten(about, _WIDTH - 26, placeholder=' ...')}")
    return "\n".join(lines)


def settings(*sections: str) -> str:
    """Those of these sections, or all."""
    shown = {name: value for name, value in default_settings().items() if not sections or name.startswith(sections)}
    pairs = [
        f"{name}={'null' if value is None else value}".replace(" ", "").replace("'", "")
        for name, value in shown.items()
    ]
    return _paragraph(
        "settings, with their defaults (docs/training.md explains them)",
        pairs + ["frontend.OPTION=..."] * (not sections),
    )


def examples(*commands: str) -> str:
    return "\n".join(["examples:", *(f"  torchcep {command}" for command in commands)])


def epilog(*parts: str) -> str:
    return "\n\n".join(parts)


OVERVIEW = epilog(
    _paragraph("configs", shipped_configs()),
    "settings such as train.epochs=30 follow a config; `torchcep train --help` lists them all.",
    examples(
        "data DIR",
        "train robust_v3 --data DIR --out runs/mine train.epochs=30",
        "evaluate runs/mine --data DIR --noise NOISE",
        "extract clips/ --frontend MFCC --out features/",
    ),
)

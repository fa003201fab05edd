"""Reading YAML configs."""

import io
import re
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, MappingNode, Node, ScalarNode, YAMLError
from ruamel.yaml.resolver import VersionedResolver

from .._checks import suggestion
from .paths import StrPath, read_text

_MAX_VALUES = 2**21
_COMMENT = re.compile(r"(?:^|\s)#.*")
# What starts a value: a bracket, a colon before an indented block, or a word other than a list's dash.
_VALUE = re.compile(r"[\[{]|:\n|(?!-\s)[^\s,:\[\]{}]+")


class _Resolver(VersionedResolver):
    """YAML 1.2, but with the words yes, no, on and off, which configs have always taken for flags."""

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        is_flag = kind is ScalarNode and implicit[0] and value.lower() in ("yes", "no", "on", "off")
        return super().resolve(kind, "true" if is_flag else value, implicit)


def _expanded_size(node: Node, sizes: dict[int, int]) -> int:
    """Aliases let a few lines stand for billions of values."""
    if id(node) not in sizes:
        children = [] if isinstance(node, ScalarNode) else node.value
        flat = [part for pair in children for part in pair] if isinstance(node, MappingNode) else children
        sizes[id(node)] = 1 + sum(_expanded_size(child, sizes) for child in flat)
    return sizes[id(node)]


def parse_yaml(text: str, source: object) -> Any:
    too_large = ValueError(f"{source} expands to more than {_MAX_VALUES} values, which is the limit.")
    # The parser would take minutes over so many.
    if len(text) > _MAX_VALUES and _VALUE.subn("", _COMMENT.sub("", text))[1] >= _MAX_VALUES:
        raise too_large
    try:
        # Editors and web pages leave no-break spaces, and tabs at the ends of lines.
        stream = io.StringIO(re.sub(r"[ \t]+$", "", text.replace("\u00a0", " "), flags=re.MULTILINE))
        stream.name, loader = str(source), YAML(typ="safe", pure=True)
        loader.Resolver = _Resolver
        node = loader.compose(stream)
        if node is not None and _expanded_size(node, {}) > _MAX_VALUES:
            raise too_large
        return None if node is None else loader.constructor.construct_document(node)
    except YAMLError as error:
        raise ValueError(f"{source} is not valid YAML: {error}") from None
    except RecursionError:
        raise ValueError(f"{source} is nested too deeply, or contains itself.") from None


def shipped_configs() -> dict[str, Path]:
    """They lie inside an installed package, and beside it in a checkout."""
    package = Path(__file__).parent.parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def read_config(name_or_path: StrPath) -> dict[str, Any]:
    """A YAML file, or a shipped config by name."""
    path, shipped = Path(name_or_path), shipped_configs()
    if not path.is_file():
        name = str(name_or_path).removesuffix(".yaml")
        if name not in shipped:
            raise FileNotFoundError(f"{path} is neither a file nor a shipped config. {suggestion(path.stem, shipped)}")
        path = shipped[name]
    config = parse_yaml(read_text(path), path)
    if not isinstance(config, dict):
        raise ValueError(f"{path} must hold sections such as 'frontend:', each with 'key: value' lines.")
    return config


def as_yaml(values: Any) -> str:
    writer, text = YAML(typ="safe", pure=True), io.StringIO()
    writer.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    # Older YAML, which quotes words such as "no" that a config takes for flags.
    writer.version = 1, 1
    writer.dump(values, text)
    return text.getvalue().partition("---")[2].lstrip()

"""Reading YAML configs."""

import re
from pathlib import Path
from typing import Any

import yaml

from .._checks import suggestion
from .paths import StrPath, read_text

_MAX_VALUES = 2**21
_COMMENT = re.compile(r"(?:^|\s)#.*")
# What starts a value: a bracket, a colon before an indented block, or a word other than a list's dash.
_VALUE = re.compile(r"[\[{]|:\n|(?!-\s)[^\s,:\[\]{}]+")


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode):
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"{key.value!r} is set twice", problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


def _construct_integer(loader: _Loader, node: yaml.ScalarNode) -> int:
    # YAML 1.1 would read 040 as octal.
    return int(node.value) if re.fullmatch(r"[-+]?\d+", node.value) else loader.construct_yaml_int(node)


# YAML 1.1 would read 1e-3 as text.
_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), None)
_Loader.add_constructor("tag:yaml.org,2002:int", _construct_integer)


def _expanded_size(node: yaml.Node, sizes: dict[int, int]) -> int:
    """Aliases let a few lines stand for billions of values."""
    if id(node) not in sizes:
        children = [] if isinstance(node, yaml.ScalarNode) else node.value
        flat = [part for pair in children for part in pair] if isinstance(node, yaml.MappingNode) else children
        sizes[id(node)] = 1 + sum(_expanded_size(child, sizes) for child in flat)
    return sizes[id(node)]


def parse_yaml(text: str, source: object) -> Any:
    too_large = ValueError(f"{source} expands to more than {_MAX_VALUES} values, which is the limit.")
    # The parser would take minutes over so many.
    if len(text) > _MAX_VALUES and _VALUE.subn("", _COMMENT.sub("", text))[1] >= _MAX_VALUES:
        raise too_large
    try:
        # Editors and web pages leave no-break spaces, and tabs at the ends of lines.
        loader = _Loader(re.sub(r"[ \t]+$", "", text.replace("\u00a0", " "), flags=re.MULTILINE))
        loader.name = str(source)
        node = loader.get_single_node()
        if node is not None and _expanded_size(node, {}) > _MAX_VALUES:
            raise too_large
        return None if node is None else loader.construct_document(node)
    except yaml.YAMLError as error:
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

"""Checks what import-linter cannot see. `make lint` runs it.

- No import by string.
- No package imports or reads another's private names. Those of the packages that contain it are its own.
- torch's private names appear in one file.
"""

import ast
import sys
from collections.abc import Iterator
from pathlib import Path

TORCH_INTERNALS = Path("ops/runtime/torch_internals.py")
IMPORTERS = {"import_module", "__import__"}
# Public in all but spelling.
NAMED_TUPLE_METHODS = {"_replace", "_make", "_fields", "_asdict"}


def is_private(name: str) -> bool:
    return name.startswith("_") and not name.endswith("__") and name not in NAMED_TUPLE_METHODS


def defined_names(tree: ast.AST) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            yield node.id
        elif isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store) and is_own(node.value):
            yield node.attr


def is_own(owner: ast.expr) -> bool:
    """A class may use what it inherits."""
    return ast.unparse(owner) in ("self", "cls", "super()")


def is_foreign(node: ast.Attribute, names_of_package: set[str]) -> bool:
    return is_private(node.attr) and not is_own(node.value) and node.attr not in names_of_package


def import_faults(node: ast.Import | ast.ImportFrom, package: tuple[str, ...], root: Path) -> Iterator[str]:
    for alias in node.names:
        path = tuple(alias.name.split("."))
        if isinstance(node, ast.ImportFrom):
            origin = package[: len(package) + 1 - node.level] if node.level else ()
            path = (*origin, *(node.module.split(".") if node.module else ()), *path)
        for depth, name in enumerate(path):
            owner = path[:depth]
            is_package = root.parent.joinpath(*owner).is_dir()
            allowed = package[:depth] == owner if is_package else package == owner[:-1]
            if (is_private(name) or (path[0], name) == ("torch", "experimental")) and not allowed:
                yield f"imports {'.'.join(path)}, which is private"
                break


def faults(root: Path) -> Iterator[str]:
    trees = {path: ast.parse(path.read_text(encoding="utf-8")) for path in sorted(root.rglob("*.py"))}
    names: dict[Path, set[str]] = {}
    for path, tree in trees.items():
        names.setdefault(path.parent, set()).update(defined_names(tree))
    for path, tree in trees.items():
        if path == root / TORCH_INTERNALS:
            continue
        package = path.parent.relative_to(root.parent).parts
        for node in ast.walk(tree):
            found: list[str] = []
            if isinstance(node, ast.Import | ast.ImportFrom):
                found += import_faults(node, package, root)
            elif isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] in IMPORTERS:
                found.append("imports by string")
            elif isinstance(node, ast.Attribute) and is_foreign(node, names[path.parent]):
                found.append(f"reads {ast.unparse(node)}, which is private to another package")
            yield from (f"{path}:{getattr(node, 'lineno', 0)}: {fault}" for fault in found)


if __name__ == "__main__":
    found = list(faults(Path(sys.argv[1])))
    print("\n".join(found) or "No private name crosses a package's border.")
    sys.exit(bool(found))

"""Reads PTX text."""

import re
from typing import NamedTuple

_OPERANDS = re.compile(r"\{[^}]*\}|\[[^\]]*\]|[^,\s][^,]*")
_ARRAY = r"\.align\s+(\d+)\s+\.b8\s+([\w$]+)\[(\d*)\]"


class Instruction(NamedTuple):
    guard: str | None
    # "ld.global.f32" is the name "ld" with the modifiers ("global", "f32").
    name: str
    modifiers: tuple[str, ...]
    # A vector operand is a list.
    operands: list


class Kernel(NamedTuple):
    name: str
    # The bytes of each, by name.
    parameters: dict[str, int]
    code: list[Instruction]
    labels: dict[str, int]
    # The offsets of arrays in shared memory, and the size of the static ones.
    shared: dict[str, int]
    static_shared_bytes: int
    tables: dict[str, bytes]


def parse(text):
    """The kernels of a module, by name."""
    text = re.sub(r"(?m)//.*|^\s*\.(loc|file)\s.*", "", text)
    shared, size = {}, 0
    for alignment, name, length in sorted(re.findall(r"\.shared\s+" + _ARRAY, text), key=lambda found: not found[2]):
        shared[name] = -(-size // int(alignment)) * int(alignment)
        size = shared[name] + int(length or 0)
    tables = {
        name: bytes(map(int, values.split(","))).ljust(int(length), b"\0")
        for _, name, length, values in re.findall(r"\.global\s+" + _ARRAY + r"\s*=\s*\{([^}]*)\}", text)
    }
    return {
        head[1]: Kernel(head[1], _parameters(head[2]), *_code(_block_at(text, head.end())), shared, size, tables)
        for head in re.finditer(r"\.entry\s+(\w+)\s*\((.*?)\)[^{]*\{", text, re.S)
    }


def _block_at(text, start):
    depth = 1
    for brace in re.compile("[{}]").finditer(text, start):
        depth += 1 if brace[0] == "{" else -1
        if depth == 0:
            return text[start : brace.start()]
    raise ValueError("A kernel has no end.")


def _parameters(declarations):
    sizes = {}
    for declaration in declarations.split(","):
        name, count = re.search(r"(\w+)(?:\[(\d+)\])?\s*$", declaration).groups()
        sizes[name] = int(re.search(r"\.[busf](\d+)\b", declaration)[1]) // 8 * int(count or 1)
    return sizes


def _code(body):
    code, labels = [], {}
    for statement in body.split(";"):
        statement = statement.strip()
        while opening := re.match(r"[{}]\s*|([$\w]+):(\s+|$)", statement):
            if opening[1]:
                labels[opening[1]] = len(code)
            statement = statement[opening.end() :]
        if statement and not statement.startswith("."):
            guard, opcode, rest = re.match(r"(?:@(!?%?\w+)\s+)?([\w.:]+)\s*(.*)", statement, re.S).groups()
            name, *modifiers = opcode.split(".")
            operands = [
                [part.strip() for part in each[1:-1].split(",")] if each[0] == "{" else each.strip()
                for each in _OPERANDS.findall(rest)
            ]
            code.append(Instruction(guard, name, tuple(modifiers), operands))
    return code, labels

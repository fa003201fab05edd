"""Runs a PTX kernel in NumPy, with one array element for each thread of the grid.

It finds accesses that are out of bounds or misaligned, reads of unwritten shared memory, races between warps and
between blocks, and barriers or shuffles that some threads miss. It knows nothing of machine code, time, streams, or
races within a warp.
"""

import numpy as np

from tests.gpu.arithmetic import TYPES, compute
from tests.gpu.memory import Fault, Memory
from tests.gpu.opcodes import check_simulated

_WARP = 32
# What a register holds before it is written: NaN as a float, and far out of bounds as an address.
_POISON = np.array([0x7FC0DEAD7FC0DEAD], "u8")


def _as_type(values, dtype):
    """The same bits, cut short or extended."""
    if values.dtype == dtype:
        return values
    if dtype.kind == "b" or values.dtype.kind == "b":
        return values.astype(dtype)
    if values.itemsize != dtype.itemsize:
        values = (values.view(f"u{values.itemsize}") if values.dtype.kind == "f" else values).astype(
            f"u{dtype.itemsize}"
        )
    return values.view(dtype)


class Launch:
    """`arguments` are the bytes of each parameter, and `memories` all that the kernel may touch."""

    def __init__(self, kernel, grid, threads, dynamic_shared_bytes, arguments, memories):
        self.kernel, self.warp_instructions, self.pair_conflicts = kernel, 0, 0
        self._arguments = b"".join(arguments)
        offsets = np.cumsum([0, *kernel.parameters.values()])[:-1]
        self._n_blocks = grid[0] * grid[1]
        self._ids = np.arange(self._n_blocks * threads)
        self._blocks, self._warps, self._lanes = self._ids // threads, self._ids // _WARP, self._ids % _WARP
        tables = {name: Memory.of_table(contents) for name, contents in kernel.tables.items()}
        self._memories = [*memories, *tables.values()]
        size = kernel.static_shared_bytes + dynamic_shared_bytes
        # A gap after each block's shared memory catches what runs over.
        self._pitch = 2 * 128 * (size // 128 + 1)
        valid = np.tile(np.arange(self._pitch) < size, self._n_blocks)
        self._shared = Memory("shared", 0, np.zeros(len(valid), np.uint8), valid, is_blank=True)
        known = {
            **{"%tid.x": self._ids % threads, "%ntid.x": threads, "%laneid": self._lanes},
            **{"%ctaid.x": self._blocks % grid[0], "%ctaid.y": self._blocks // grid[0]},
            **{"%nctaid.x": grid[0], "%nctaid.y": grid[1], **kernel.shared},
            **dict(zip(kernel.parameters, offsets, strict=True)),
            **{name: table.start for name, table in tables.items()},
        }
        self._registers = {name: np.atleast_1d(value).astype("u8") for name, value in known.items()}

    def moved_bytes(self):
        return sum(memory.moved_bytes() for memory in self._memories)

    def run(self):
        for instruction in self.kernel.code:
            check_simulated(instruction.name, instruction.modifiers)
        end = len(self.kernel.code)
        places, waiting = np.zeros(len(self._ids), np.int64), np.zeros(len(self._ids), bool)
        with np.errstate(all="ignore"):
            while (places < end).any():
                if (free := (places < end) & ~waiting).any():
                    # The threads that are furthest behind go first, so that branches meet again.
                    self._run_straight(free & (places == places[free].min()), places, waiting)
                else:
                    self._pass_barrier(places.reshape(self._n_blocks, -1))
                    waiting[:] = False
        return self

    def _pass_barrier(self, places):
        if (places != places[:, :1]).any():
            raise Fault(f"{self.kernel.name}: a barrier that not all threads of a block reach")
        for memory in (self._shared, *self._memories):
            memory.passed_barrier()

    def _run_straight(self, threads, places, waiting):
        """Up to the next label, branch or barrier."""
        place, labels = int(places[threads][0]), self.kernel.labels
        n_warps, is_all, stops = int(threads.reshape(-1, _WARP).any(1).sum()), bool(threads.all()), set(labels.values())
        while True:
            guard, name, modifiers, operands = instruction = self.kernel.code[place]
            self._active = threads & self._read(guard, "pred") if guard else threads
            self._is_all, place = is_all and not guard, place + 1
            self.warp_instructions += n_warps
            if name in ("bra", "ret", "exit"):
                places[threads] = place
                places[self._active] = labels[operands[0]] if name == "bra" else len(self.kernel.code)
                return
            if name in ("bar", "barrier") and "warp" not in modifiers:
                places[threads], waiting[threads] = place, True
                return
            try:
                if not guard or self._active.any():
                    self._execute(name, modifiers, operands)
            except Exception as error:
                kind = Fault if isinstance(error, Fault) else RuntimeError
                raise kind(f"{self.kernel.name}: {error!s}, at {instruction}") from error
            if place in stops:
                places[threads] = place
                return

    def _read(self, operand, kind):
        if operand[0] == "!":
            return ~self._read(operand[1:], kind)
        if operand not in self._registers and operand[0] in "-0123456789":
            is_float = operand[:2].lower() in ("0f", "0d")
            number = int(operand[2:], 16) if is_float else int(operand.rstrip("U"), 0)
            self._registers[operand] = np.array([number % 2**64], "u8")
        return _as_type(self._registers.get(operand, _POISON), TYPES[kind])

    def _each(self, operand, kind):
        return np.broadcast_to(self._read(operand, kind), self._ids.shape)

    def _write(self, register, values):
        if not self._is_all:
            before = self._registers.get(register)
            if before is None:
                before = _as_type(_POISON, values.dtype)
            elif before.itemsize > values.itemsize:
                values = _as_type(values, before.dtype)
            values = np.where(self._active, values, _as_type(before, values.dtype))
        self._registers[register] = values

    def _execute(self, name, modifiers, operands):
        if name == "ld" and modifiers[0].startswith("param"):
            self._load_parameter(modifiers[-1], *operands)
        elif name in ("ld", "st"):
            self._load_or_store(name == "st", modifiers, *(operands if name == "ld" else reversed(operands)))
        elif name in ("ldmatrix", "stmatrix"):
            self._move_matrices(name == "stmatrix", modifiers, *(operands if name[0] == "l" else reversed(operands)))
        elif name == "shfl":
            self._shuffle(modifiers[1], *operands)
        elif name == "redux":
            reduce = {"max": np.max, "min": np.min, "add": np.sum}[modifiers[1]]
            values = self._each(operands[1], modifiers[-1]).reshape(-1, _WARP)
            self._write(operands[0], np.repeat(reduce(values, 1), _WARP).astype(values.dtype))
        elif name == "mov" and any(isinstance(operand, list) for operand in operands):
            self._pack_or_unpack(modifiers[-1], *operands)
        elif name != "bar":
            self._write(operands[0], compute(name, modifiers, operands[1:], self._read, self._active))

    def _load_parameter(self, kind, registers, place):
        base, _, offset = place[1:-1].strip().partition("+")
        start = int(self._each(base, "s64")[self._active][0]) + int(offset or 0)
        registers = registers if isinstance(registers, list) else [registers]
        values = np.frombuffer(self._arguments, TYPES[kind], len(registers), start)
        for register, value in zip(registers, values[:, None], strict=True):
            self._write(register, value)

    def _access(self, is_shared, place, threads, dtype, count, stored):
        base, _, offset = place[1:-1].replace(" ", "").partition("+")
        addresses = self._each(base, "s32" if is_shared else "s64")[threads].astype(np.int64) + int(offset or 0)
        blocks = self._blocks[threads]
        if is_shared and dtype.itemsize * count == 8:
            self._count_conflicts(addresses // 8, self._ids[threads] // 16)
        if is_shared:
            memory, addresses = self._shared, blocks * self._pitch + np.minimum(addresses % 2**32, self._pitch - 16)
        else:
            near = (each for each in self._memories if each.start <= addresses[0] < each.start + len(each.data))
            if (memory := next(near, None)) is None:
                raise Fault("an access out of bounds in global memory")
        return memory.access(addresses, dtype, count, self._warps[threads], blocks, stored)

    def _count_conflicts(self, pairs, half_warps):
        """Half a warp moves pairs of floats in one turn, unless two different ones lie in the same banks."""
        different = np.unique(half_warps << 32 | pairs)
        self.pair_conflicts += len(different) - len(np.unique(different >> 32 << 4 | different & 15))

    def _load_or_store(self, is_store, modifiers, registers, place):
        registers, dtype = registers if isinstance(registers, list) else [registers], TYPES[modifiers[-1]]
        if not (is_shared := any(each.startswith("shared") for each in modifiers)) and "global" not in modifiers:
            raise NotImplementedError("only global and shared memory are simulated")
        stored = (
            np.stack([self._each(each, modifiers[-1])[self._active] for each in registers], 1) if is_store else None
        )
        loaded = self._access(is_shared, place, self._active, dtype, len(registers), stored)
        for register, column in () if is_store else zip(registers, loaded.T, strict=True):
            values = np.zeros(len(self._ids), dtype)
            values[self._active] = column
            self._write(register, values)

    def _move_matrices(self, is_store, modifiers, registers, place):
        """Lane ``8 m + r`` gives the address of row r of matrix m, whose four words belong to lanes ``4 r`` on."""
        registers = registers if isinstance(registers, list) else [registers]
        threads, warps = self._active & (self._lanes < 8 * len(registers)), self._active[::_WARP]
        if is_store:
            words = np.stack([self._each(each, "b32").reshape(-1, _WARP)[warps] for each in registers], 1)
            self._access(True, place, threads, TYPES["b32"], 4, words.reshape(-1, 4))
            return
        words = np.zeros((len(warps), len(registers), _WARP), "u4")
        words[warps] = self._access(True, place, threads, TYPES["b32"], 4, None).reshape(-1, len(registers), _WARP)
        for number, register in enumerate(registers):
            self._write(register, words[:, number].flatten())

    def _shuffle(self, mode, target, value, lane, limits, _members):
        by, limits = self._read(lane, "s32") & 31, self._read(limits, "s32")
        segment = (limits >> 8) & 31
        lowest = self._lanes & segment
        bound = lowest | (limits & 31 & ~segment)
        wanted = {
            "bfly": self._lanes ^ by,
            "idx": lowest | by & ~segment,
            "down": self._lanes + by,
            "up": self._lanes - by,
        }[mode]
        is_valid = wanted >= bound if mode == "up" else wanted <= bound
        sources = self._ids - self._lanes + np.where(is_valid, wanted, self._lanes)
        if (self._active & ~self._active[sources]).any():
            raise Fault("a shuffle from a thread that is elsewhere")
        target, _, flag = target.partition("|")
        self._write(target, self._each(value, "b32")[sources])
        if flag:
            self._write(flag, is_valid)

    def _pack_or_unpack(self, kind, target, source):
        parts = target if isinstance(target, list) else source
        part_kind = f"b{8 * TYPES[kind].itemsize // len(parts)}"
        if parts is source:
            self._write(target, np.stack([self._each(part, part_kind) for part in parts], 1).view(TYPES[kind])[:, 0])
            return
        columns = np.ascontiguousarray(self._read(source, kind))[:, None].view(TYPES[part_kind])
        for part, column in zip(parts, columns.T, strict=True):
            self._write(part, column.copy())

"""Global and shared memory, with every access checked."""

import ctypes

import numpy as np

_NOBODY, _SEVERAL = -1, -2
_SECTOR = 32


class Fault(Exception):
    """What would be undefined behaviour on a GPU."""


class _Claims:
    """Who has read and written each cell. A writer conflicts with anyone else."""

    def __init__(self, size, between):
        self._writers, self._readers = (np.full(size, _NOBODY, np.int32) for _ in range(2))
        self._between, self._is_used = between, False

    def clear(self):
        if self._is_used:
            self._writers[:] = self._readers[:] = _NOBODY
        self._is_used = False

    def add(self, cells, owners, is_store):
        self._is_used = True
        for earlier in (self._writers[cells], self._readers[cells]) if is_store else (self._writers[cells],):
            if ((earlier != _NOBODY) & (earlier != owners)).any():
                raise Fault(f"a race between {self._between}")
        own = self._writers if is_store else self._readers
        before = own[cells]
        own[cells] = owners
        own[cells[(own[cells] != owners) | ((before != _NOBODY) & (before != owners))]] = _SEVERAL


class Memory:
    """Bytes from the address `start` on, of which those marked `valid` may be touched."""

    def __init__(self, name, start, data, valid, *, is_blank=False):
        self.name, self.start, self.data, self._valid = name, start, data, valid
        self._written = np.zeros(len(data) // 2 + 1, bool) if is_blank else None
        self._warps = _Claims(len(data) // 2 + 1, f"warps in {name} memory")
        self._blocks = _Claims(len(data) // 2 + 1, f"blocks in {name} memory")
        self._sectors = {is_store: np.zeros(len(data) // _SECTOR + 1, bool) for is_store in (False, True)}

    @classmethod
    def of_views(cls, tensors):
        """The storage of these tensors, of which only their own elements are valid."""
        storage = tensors[0].untyped_storage()
        start, size = storage.data_ptr(), storage.nbytes()
        valid = np.zeros(size, bool)
        for tensor in tensors:
            width = tensor.element_size()
            strides = [width * stride for stride in tensor.stride()]
            elements = valid[width * tensor.storage_offset() :]
            np.lib.stride_tricks.as_strided(elements, (*tensor.shape, width), (*strides, 1))[...] = True
        return cls("global", start, np.ctypeslib.as_array((ctypes.c_uint8 * size).from_address(start)), valid)

    @classmethod
    def of_table(cls, contents):
        data = np.frombuffer(bytearray(contents), np.uint8)
        return cls("global", data.ctypes.data, data, np.ones(len(data), bool))

    def passed_barrier(self):
        self._warps.clear()

    def moved_bytes(self):
        """Of the sectors that were read, and of those that were written: the traffic under a perfect cache."""
        return _SECTOR * sum(int(touched.sum()) for touched in self._sectors.values())

    def access(self, addresses, dtype, count, warps, blocks, stored=None):
        """Loads ``(threads, count)`` values, or stores them."""
        offsets, size, is_store = addresses - self.start, dtype.itemsize * count, stored is not None
        if (addresses & (size - 1)).any():
            raise Fault(f"a misaligned access to {self.name} memory")
        is_inside = offsets.min() >= 0 and offsets.max() + size <= len(self.data)
        if not (is_inside and self._valid[offsets].all() and self._valid[offsets + size - 1].all()):
            raise Fault(f"an access out of bounds in {self.name} memory")
        self._sectors[is_store][offsets // _SECTOR] = True
        # A cell is two bytes, but the first of a word stands for both, since no kernel mixes sizes.
        for cells in (offsets // 2 + step for step in range(0, max(size // 2, 1), 2)):
            self._warps.add(cells, warps, is_store)
            if self._written is None:
                self._blocks.add(cells, blocks, is_store)
            elif is_store:
                self._written[cells] = True
            elif not self._written[cells].all():
                raise Fault(f"a read of {self.name} memory that nothing has written")
        typed = self.data[: len(self.data) // dtype.itemsize * dtype.itemsize].view(dtype)
        places = (offsets // dtype.itemsize)[:, None] + np.arange(count)
        if not is_store:
            return typed[places]
        typed[places] = stored
        # Several threads may store to one place at once, as long as they agree.
        if typed[places].tobytes() != stored.tobytes():
            raise Fault(f"a race within one store to {self.name} memory")
        return None

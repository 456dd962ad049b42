"""Rows that stay where they are, in the type they have, and are converted a slice at a time."""

import copy
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from collectives import Machine, all_reduce
from collectives.arrays import Array, offsets, run_starts
from spmd_kmeans.core.mapping import Window, is_mapped, without_read_only_flag
from spmd_kmeans.core.scratch import ScratchFile
from spmd_kmeans.kernels.rows import bare_kernel

WIDE_COLUMNS = 32
SLICE_BYTES = 2**20
LARGEST_BATCH = 2**26

Conversion = Callable[[Array], Array]


def is_wide(d: int) -> bool:
    """Whether rows of d columns outweigh all else that a fit keeps for each of them."""
    return d >= WIDE_COLUMNS


class LazyRows:
    """2-D arrays of equal width and any real type, read as one table of float32 or float64.

    Indexing by a slice, row numbers or a mask gives a C-ordered array, which must not be written to.
    A part that is no array needs only a `shape`, a `dtype` and slices. Of a mapped part, a few MiB stay
    in the process, or `room` bytes while its rows are read by number.
    """

    ndim = 2

    def __init__(self, parts: Sequence[Any], dtype: DTypeLike | None = None, room: int = 0) -> None:
        self._hold(parts, room)
        self.dtype = self._widened = np.dtype(dtype or float_type(self.stored_dtype))
        self._width = self.stored_width
        self._conversions: tuple[Conversion, ...] = ()

    def _hold(self, parts: Sequence[Any], room: int) -> None:
        self.parts = [
            without_read_only_flag(np.asarray(p)) if isinstance(p, np.ndarray) else p for p in parts
        ]
        self.stored_dtype = np.result_type(*{part.dtype for part in parts}).newbyteorder("=")
        self.stored_width: int = parts[0].shape[1]
        self._windows = [Window(part, room) if is_mapped(part) else None for part in self.parts]
        self._starts = offsets(np.array([part.shape[0] for part in parts]))
        self._picks: Array | None = None

    def __len__(self) -> int:
        return int(self._starts[-1]) if self._picks is None else len(self._picks)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), self._width

    @property
    def itemsize(self) -> int:
        return self.dtype.itemsize

    @property
    def nbytes(self) -> int:
        """What the rows take of the budget."""
        return sum(part.nbytes for part in in_memory(self))

    @property
    def is_streamed(self) -> bool:
        """Whether the rows must be decoded, which is best done once, from front to back."""
        return not all(isinstance(part, np.ndarray) for part in self.parts)

    def converted(self, conversion: Conversion) -> "LazyRows":
        """These rows after a function that treats each row on its own, and leaves its argument as it is."""
        sample, rows = conversion(np.empty((0, self._width), self.dtype)), copy.copy(self)
        rows.dtype, rows._width = sample.dtype, sample.shape[1]
        rows._conversions += (conversion,)
        return rows

    def as_type(self, dtype: DTypeLike) -> "LazyRows":
        return self if self.dtype == dtype else self.converted(lambda rows: rows.astype(dtype))

    def picked(self, numbers: Array) -> "LazyRows":
        """Only the rows with these numbers, in this order."""
        rows = copy.copy(self)
        rows._picks = numbers if self._picks is None else self._picks[numbers]
        return rows

    def with_stored(self, stored: Array, room: int = 0) -> "LazyRows":
        """Other stored rows, converted as these are."""
        rows = copy.copy(self)
        rows._hold([stored], room)
        return rows

    def stored(self, which: slice | Array) -> Array:
        """Some rows in their stored type, unconverted."""
        if self._picks is not None:
            which = self._picks[which]
        if not isinstance(which, slice):
            return self._gather(np.flatnonzero(which) if which.dtype == bool else which)
        first, stop, step = which.indices(self._starts[-1])
        if step != 1 or stop <= first:
            return self._gather(np.arange(first, stop, step))
        pieces = []
        for index in range(self._starts.searchsorted(first, "right") - 1, self._starts.searchsorted(stop)):
            start, end = self._starts[index : index + 2].tolist()
            pieces.append(self._read(index, max(first, start) - start, min(stop, end) - start, True))
        return np.require(
            pieces[0] if len(pieces) == 1 else np.concatenate(pieces), self.stored_dtype, ["C", "A"]
        )

    def __getitem__(self, which: slice | Array) -> Array:
        rows = _widened(self.stored(which), self._widened)
        for conversion in self._conversions:
            rows = np.ascontiguousarray(conversion(rows))
        return rows

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(as_array(self, None), dtype, copy=copy or None)

    def _read(self, index: int, first: int, stop: int, onwards: bool) -> Array:
        if window := self._windows[index]:
            window.move_to(first, stop, onwards)
            if onwards and stop == len(self.parts[index]) and index + 1 < len(self.parts):
                rows = self.parts[index][first:stop].copy()
                window.close()  # or many small files would all stay in the process
                return rows
        return self.parts[index][first:stop]

    def _gather(self, numbers: Array) -> Array:
        """Walks through each part in order, a window at a time."""
        if not len(numbers):
            return np.empty((0, self.stored_width), self.stored_dtype)
        low, high, window = int(numbers.min()), int(numbers.max()) + 1, self._windows[0]
        if low < 0 or high > self._starts[-1]:
            raise IndexError(f"row numbers from {low} to {high - 1}, of {self._starts[-1]} rows")
        if len(self.parts) == 1 and (high - low <= window.most_rows if window else not self.is_streamed):
            stretch = self._read(0, low, high, False)
            return np.require(_take(stretch, numbers - low), self.stored_dtype, "C")
        rows, order = np.empty((len(numbers), self.stored_width), self.stored_dtype), np.argsort(numbers)
        indices = self._starts.searchsorted(numbers[order], "right") - 1
        inner = numbers[order] - self._starts[indices]
        stride = max(1, 8 * SLICE_BYTES // max(1, rows[:1].nbytes))
        for a, b in pairwise(run_starts(indices, inner // stride).tolist()):
            stretch = self._read(indices[a], int(inner[a]), int(inner[b - 1]) + 1, False)
            rows[order[a:b]] = _take(stretch, inner[a:b] - inner[a])
            if len(self.parts) > 1 and (window := self._windows[indices[a]]):
                window.close()
        return rows


Rows = Array | LazyRows


def _take(rows: Array, numbers: Array) -> Array:
    """`take` is quicker, but would first copy all of an array that is not contiguous."""
    return rows.take(numbers, axis=0) if rows.flags.c_contiguous and rows.flags.aligned else rows[numbers]


@bare_kernel
def _widen_halves(halves: Array, floats: Array) -> None:
    for i in range(len(halves)):
        bits = np.uint32(halves[i])
        shifted = np.uint32((bits & 0x7FFF) << 13)
        # Adding to the exponent makes 2^-14 of a subnormal's missing leading bit, which is then taken off.
        tiny, odd = shifted < 0x800000, shifted >= 0xF800000
        raised = np.uint32(shifted + (0x38800000 if tiny else 0x70000000 if odd else 0x38000000))
        size = raised.view(np.float32) - np.float32(2.0**-14 if tiny else 0.0)
        floats[i] = (-size if bits & 0x8000 else size) + np.float32(0)


def _widened(stored: Array, dtype: np.dtype) -> Array:
    if stored.dtype == np.float16:  # NumPy is several times slower
        floats = np.empty(stored.shape, np.float32)
        _widen_halves(stored.reshape(-1).view(np.uint16), floats.reshape(-1))
        stored = floats
    return stored.astype(dtype, copy=False)


def float_type(dtype: DTypeLike) -> np.dtype:
    """The type that a fit works in."""
    return np.dtype(np.float32 if np.can_cast(dtype, np.float32) else np.float64)


def lazy(rows: Any) -> LazyRows:
    return rows if isinstance(rows, LazyRows) else LazyRows([rows])


def at_hand(rows: Rows, picks: Array) -> tuple[Array, Array]:
    """An array that holds rows[picks], and their numbers in it. Plain rows are not copied."""
    return (rows, picks) if isinstance(rows, np.ndarray) else (rows[picks], np.arange(len(picks)))


def slices(rows: Rows, n_bytes: int = SLICE_BYTES) -> list[slice]:
    """Consecutive slices of about `n_bytes` that cover the rows."""
    step = max(1, n_bytes // max(1, rows.shape[1] * max(4, rows.itemsize)))
    return [slice(first, min(first + step, len(rows))) for first in range(0, len(rows), step)]


def batches(machine: Machine, rows: Rows) -> list[slice]:
    """Collective. Slices that cover the rows and leave room for a search, equally many on all ranks."""
    n_bytes = len(rows) * (rows.shape[1] * rows.itemsize + 128)
    count = int(all_reduce(machine, 1 + n_bytes // min(machine.budget // 8 + 1, LARGEST_BATCH), np.maximum))
    return [slice(len(rows) * i // count, len(rows) * (i + 1) // count) for i in range(count)]


def collect(parts: Iterable[Array], shape: tuple[int, int], dtype: DTypeLike, scratch: str | None) -> Array:
    """Local. Consecutive parts as one array, in the scratch folder if there is one."""
    first = 0
    if scratch is None:
        whole = np.empty(shape, dtype)
        for part in parts:
            whole[first : (first := first + len(part))] = part
        return whole
    with ScratchFile(scratch, shape, dtype) as file:
        for part in parts:
            file.write(first, part)
            first += len(part)
        return file.array


def as_array(rows: Rows, scratch: str | None) -> Array:
    """Local. The rows as one plain array. If that takes a copy, it is made in the scratch folder."""
    if not isinstance(rows, LazyRows):
        return rows
    part = rows.parts[0]
    as_stored = len(rows.parts) == 1 and part.dtype == rows.dtype and not rows._conversions
    if as_stored and rows._picks is None and isinstance(part, np.ndarray) and part.flags.carray:
        return part
    return collect((rows[part] for part in slices(rows)), rows.shape, rows.dtype, scratch)


def in_memory(rows: Rows) -> list[Array]:
    """The arrays behind these rows that count against the budget, as no file holds them."""
    parts = rows.parts if isinstance(rows, LazyRows) else [rows]
    return [part for part in parts if isinstance(part, np.ndarray) and not is_mapped(part)]

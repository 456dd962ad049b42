"""From the rows as given to distinct weighted points in cells, and back."""

from collections.abc import Callable
from typing import Any

import numpy as np

from collectives import Blocks, Groups, Machine, all_reduce, scan
from collectives.arrays import Array, run_starts
from spmd_kmeans.core.records import Points
from spmd_kmeans.core.rows import LazyRows, Rows, lazy, slices
from spmd_kmeans.geometry.cells import Cells
from spmd_kmeans.kernels.rows import bare_kernel, mix

MOST_KEY = 2**63 - 1


@bare_kernel
def _fingerprint(words: Array, negative_zero: int, salts: Array, first: Array, second: Array) -> None:
    for i in range(len(words)):
        a = b = np.uint64(0)
        for c in range(words.shape[1]):
            word = np.uint64(words[i, c]) * np.uint64(words[i, c] != negative_zero)
            x = (word ^ (word >> np.uint64(32)) ^ salts[0, c]) * np.uint64(0xBF58476D1CE4E5B9)
            x = (x ^ (x >> np.uint64(29))) * np.uint64(0x94D049BB133111EB)
            x ^= x >> np.uint64(32)
            a += x
            x = (x ^ salts[1, c]) * np.uint64(0x9E3779B97F4A7C15)
            b += x ^ (x >> np.uint64(31))
        first[i], second[i] = mix(a) ^ mix(b + np.uint64(1)), np.int64(b)


def fingerprints(machine: Machine, rows: Rows) -> tuple[Array, Array]:
    """Local. 127 bits for each row, equal for equal rows. They stand for the row in sorting and merging."""
    word = np.uint32 if rows.dtype == np.float32 else np.uint64
    negative_zero = np.array(-0.0, rows.dtype).view(word)[()]
    salts = np.random.PCG64(0).random_raw((2, rows.shape[1]))
    first, second = np.empty(len(rows), np.int64), np.empty(len(rows), np.int64)
    machine.map(
        lambda c: _fingerprint(rows[c].view(word), negative_zero, salts, first[c], second[c]), slices(rows)
    )
    return first, second


def _merged_weights(machine: Machine, copies: Groups, weights: Array) -> Array:
    """Collective. Each group's total weight, whatever the order of its rows."""
    has_fractions, heaviest = all_reduce(machine, [(weights % 1).any(), weights.max(initial=0)], np.maximum)
    if not has_fractions and heaviest < 2**20:  # whole numbers add exactly
        return copies.collect(weights)
    counts = copies.collect(np.ones(len(weights), np.int64))
    exponents = 62 - np.frexp(counts)[1] - np.frexp(copies.collect(weights, np.maximum))[1]
    units = np.floor(np.ldexp(weights, copies.spread(exponents))).astype(np.int64)
    return np.ldexp(copies.collect(units).astype(np.float64), -exponents)


@bare_kernel
def _among(keys: Array, sorted_keys: Array, hints: Array, found: Array) -> None:
    for i in range(len(keys)):
        low, high = 0, len(sorted_keys) * hints[keys[i] & (len(hints) - 1)]
        while low < high:
            middle = (low + high) // 2
            found[i] |= sorted_keys[middle] == keys[i]
            low, high = (middle + 1, high) if sorted_keys[middle] < keys[i] else (low, middle)


def _is_among(keys: Array, sorted_keys: Array) -> Array:
    """Like np.isin, but quick when the keys are random and few are found."""
    hints, found = np.zeros(2 ** (len(keys) // 2).bit_length(), bool), np.zeros(len(keys), bool)
    hints[sorted_keys & (len(hints) - 1)] = True
    _among(keys, sorted_keys, hints, found)
    return found


def _repeats(sorted_keys: Array) -> Array:
    return sorted_keys[1:][sorted_keys[1:] == sorted_keys[:-1]]


def _suspects(machine: Machine, keys: Array) -> Array:
    """Collective. The rows whose key occurs twice. Sorting bare keys is far quicker than grouping them."""
    ordered = np.sort(keys)
    repeated = _repeats(ordered)
    if machine.size > 1:
        distinct = ordered.take(run_starts(ordered)[:-1])
        cuts = np.searchsorted(distinct, np.arange(1, machine.size) * (MOST_KEY // machine.size))
        counts, (heard,) = machine.exchange(np.diff([0, *cuts, len(distinct)]), distinct, step="repeats")
        _, (shared,) = machine.exchange(counts, _is_among(heard, _repeats(np.sort(heard))), step="repeats")
        repeated = np.sort(np.concatenate([repeated, distinct[shared]]))
    return np.flatnonzero(_is_among(keys, repeated))


class Arrangement:
    """The distinct rows that have weight, as weighted `points` in cells. Building it is collective.

    The points depend neither on the order of the rows, nor on whether a weight was given as copies.
    With `stay_lazy`, the points' rows may be LazyRows, so that they keep a narrow stored type and a mapped
    file's pages leave the process again.
    """

    def __init__(
        self,
        machine: Machine,
        rows: Rows,
        weights: Array,
        capacity: int,
        seed: int,
        aim: Callable[[int], int] | None = None,
        scratch: str | None = None,
        stay_lazy: bool = False,
    ) -> None:
        rows = lazy(rows)
        keys, check = fingerprints(machine, rows)
        self._n_rows = int(np.count_nonzero(weights))
        picks = None if self._n_rows == len(rows) else np.flatnonzero(weights)
        if picks is not None:
            keys, check = keys.take(picks), check.take(picks)
        self._suspects = suspects = _suspects(machine, keys)
        self._copies, self._leading = None, np.ones(self._n_rows, bool)
        before, n_suspects = scan(machine, len(suspects))
        if n_suspects:
            self._copies = copies = Groups(machine, keys[suspects], check[suspects], step="duplicates")
            ids, numbers = before + np.arange(len(suspects)), suspects if picks is None else picks[suspects]
            self._leading[suspects] = copies.aggregate(ids, np.minimum) == ids
            weights = weights.copy()
            weights[numbers] = copies.spread(_merged_weights(machine, copies, weights[numbers]))
            keys = keys[self._leading]
            picks = np.flatnonzero(self._leading) if picks is None else picks[self._leading]
        del check
        self._cells = cells = Cells(machine, rows, keys, capacity, seed, picks, aim)
        del keys, picks, cells.keys
        weights = cells.forward(weights)
        moved = _move(machine, cells, rows, scratch, stay_lazy)
        self.points = Points(moved, weights, Blocks.of(machine, len(moved)), cells.starts)

    def to_rows(self, labels: Array) -> Array:
        """Collective. Give each row with weight its point's label, or any value that is not negative."""
        (labels,) = self._cells.back(labels)
        if self._copies is None:
            return labels
        known = np.full(self._n_rows, -1, labels.dtype)
        known[self._leading] = labels
        known[self._suspects] = self._copies.aggregate(known[self._suspects], np.maximum)
        return known


def keeps_stored_type(rows: LazyRows) -> bool:
    """Whether the rows are smaller before they are converted, as float16 and uint8 are."""
    return rows.stored_width * rows.stored_dtype.itemsize < rows.shape[1] * rows.itemsize


def _move(machine: Machine, cells: Cells, rows: LazyRows, scratch: str | None, stay_lazy: bool) -> Any:
    """Collective. The points' rows."""
    room = machine.budget // 4  # as much as sums by cluster read at a time
    if stay_lazy:
        form = keeps_stored_type(rows) * (rows.stored_width << 8 | ord(rows.stored_dtype.char))
        highest, minus_lowest = all_reduce(machine, [form, -form], np.maximum, "stored types")
        if 0 < highest == -minus_lowest:
            return rows.with_stored(cells.stream(rows.stored, scratch), room)
    moved = cells.stream(rows.__getitem__, scratch)
    return LazyRows([moved], room=room) if stay_lazy and scratch is not None else moved

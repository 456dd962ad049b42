"""Sample sort into spatial cells: the splitters are hyperplanes drawn from a sample.

The cells, their order and the order inside them follow from the rows, their keys and the seed alone.
"""

import mmap
from collections.abc import Callable, Iterator
from itertools import pairwise

import numpy as np

from collectives import Machine, all_reduce, scan
from collectives.arrays import Array, offsets, row_bytes, run_starts, stable_order
from spmd_kmeans.core.rows import Rows
from spmd_kmeans.core.scratch import ScratchFile
from spmd_kmeans.geometry.placing import Parcel, copy_rows, place_in_file
from spmd_kmeans.geometry.splitters import Source, find_cells

MOST_ROWS = 2**14
MOST_BYTES = 8 * 2**20
FEWEST_ROWS = 32
NARROW_BYTES = 48
SMALL_BATCH = 2 * 2**20
LARGEST_STRETCH = 2**28


def cell_capacity(rows: Rows, budget: int | None) -> int:
    """The most rows in a cell. Only a budget that the user set may count, as the others vary with ranks."""
    n_bytes = MOST_BYTES if budget is None else min(MOST_BYTES, budget // 32)
    return max(FEWEST_ROWS, min(MOST_ROWS, n_bytes // (rows.shape[1] * rows.itemsize + 128)))


def spans(starts: Array) -> list[slice]:
    return [slice(first, stop) for first, stop in pairwise(starts.tolist())]


def chunks(rows: int | slice, size: int = MOST_ROWS) -> list[slice]:
    """A run of rows, or that many from 0, cut into slices of at most this size."""
    start, stop = (rows.start, rows.stop) if isinstance(rows, slice) else (0, rows)
    return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]


def share_by_load(machine: Machine, loads: Array, parts: int) -> Array:
    """Collective. Deal consecutive items into parts of about equal load; returns each one's part."""
    before, total = scan(machine, loads.sum(), "loads")
    middles = before + np.cumsum(loads) - loads / 2
    return np.minimum((middles * (parts / max(1, int(total)))).astype(np.int64), parts - 1)


class Cells:
    """A plan that moves rows into cells of at most `capacity`. Building it is collective.

    `keys` are distinct int64. After the move, this rank's cells begin at `starts`, each in key order.
    With `picks`, which ascend, only rows[picks] take part, and there is a key for each of those.
    `aim` gives a smaller size to aim for, from the number of rows on all ranks.
    """

    def __init__(
        self,
        machine: Machine,
        rows: Rows,
        keys: Array,
        capacity: int,
        seed: int,
        picks: Array | None = None,
        aim: Callable[[int], int] | None = None,
    ) -> None:
        self._machine, self._n_rows = machine, len(rows)
        census = find_cells(machine, Source(rows, keys, picks), aim, capacity, seed)
        self._share = census.total // machine.size + census.largest  # no rank gets more
        ranks = census.ranks(machine.size).astype(np.int32).take(census.slots)
        self._send_counts = np.bincount(ranks, minlength=machine.size)
        leaving = stable_order(ranks, machine.size)
        cells, keys = census.ids.take(census.slots.take(leaving)), keys.take(leaving)
        self._sent = _compact(leaving if picks is None else picks.take(leaving))  # by rank, then by number
        self._picks = None if picks is None else _compact(picks)
        del census, ranks, leaving
        self._receive_counts, (cells, keys) = self._send(cells, keys)
        order = _order_by(cells, keys)
        self.starts, self.keys = run_starts(cells.take(order)), keys.take(order)
        self._places = np.empty_like(_compact(order))  # of the rows as they arrive
        self._places[order] = np.arange(len(order))

    def _send(self, *columns: Array) -> tuple[Array, list[Array]]:
        return self._machine.exchange(self._send_counts, *columns, step="into cells")

    def forward(self, column: Array) -> Array:
        """Collective. A value for each given row, moved to the row's place in its cell."""
        width, machine = row_bytes(column), self._machine
        if width > NARROW_BYTES and self._share * width > min(SMALL_BATCH, machine.batch_bytes):
            return self.stream(np.ascontiguousarray(column).__getitem__)
        _, (arrived,) = self._send(column.take(self._sent, axis=0))
        moved = np.empty_like(arrived)
        copy_rows(arrived, np.arange(len(arrived)), moved, self._places)
        return moved

    def stream(self, read: Callable[[slice], Array], scratch: str | None = None) -> Array:
        """Collective. `forward` for rows that are read once, in order; only the moved copy is ever whole."""
        none = read(slice(0, 0))
        shape, parcels = (len(self._places), *none.shape[1:]), self._parcels(read, row_bytes(none))
        if scratch is not None:
            with ScratchFile(scratch, shape, none.dtype) as file:
                place_in_file(parcels, file, min(self._machine.budget // 8, LARGEST_STRETCH))
                return file.array
        moved = np.empty(shape, none.dtype)
        if self._machine.threads == 1:
            # Else ranks would first touch these pages in different rounds, and wait for each in turn.
            moved.reshape(-1)[:: mmap.PAGESIZE // moved.itemsize] = 0
        for rows, taken, places in parcels:
            parts = chunks(len(taken), 1 + len(taken) // self._machine.threads)
            self._machine.map(lambda p, a=rows, i=taken, j=places: copy_rows(a, i[p], moved, j[p]), parts)  # type: ignore[misc]
        return moved

    def _parcels(self, read: Callable[[slice], Array], width: int) -> Iterator[Parcel]:
        """Collective. Rows arrive in the order that their keys did, so their places need not travel."""
        machine, me = self._machine, self._machine.rank
        step = max(1, min(machine.batch_bytes, max(SMALL_BATCH, self._share * width // 64)) // width)
        n_batches = int(all_reduce(machine, -(-self._n_rows // step), np.maximum, "into cells"))
        bounds = np.arange(n_batches + 1) * self._n_rows // max(1, n_batches)
        to_each = [self._sent[span] for span in spans(offsets(self._send_counts))]
        cuts = np.array([numbers.searchsorted(bounds.astype(numbers.dtype)) for numbers in to_each])
        loads = np.diff(cuts) * (np.arange(machine.size) != me)[:, None]
        # In sorted input, all ranks' slices may be bound for one rank. Such a batch takes several rounds.
        n_rounds = -(-_column_maxima(machine, loads) // (step + step // 2))
        next_arrival = offsets(self._receive_counts)[:-1]
        for batch, part in enumerate(spans(bounds)):
            rows, low, high = read(part), cuts[:, batch], cuts[:, batch + 1]
            staying = slice(next_arrival[me] + low[me], next_arrival[me] + high[me])
            yield rows, to_each[me][low[me] : high[me]] - part.start, self._places[staying]
            for turn in range(n_rounds[batch]):
                first, stop = (low + loads[:, batch] * t // n_rounds[batch] for t in (turn, turn + 1))
                going = self._sent.take(_ranges(offsets(self._send_counts)[:-1] + first, stop - first))
                packed = rows.take(going - part.start, axis=0)
                counts, (arrived,) = machine.exchange(stop - first, packed, step="into cells")
                yield arrived, np.arange(len(arrived)), self._places.take(_ranges(next_arrival, counts))
                next_arrival += counts
                del packed, arrived

    def back(self, *columns: Array) -> list[Array]:
        """Collective, one round. The reverse of `forward`, with a value for each row that took part."""
        answers = [column[self._places] for column in columns]
        _, answers = self._machine.exchange(self._receive_counts, *answers, step="out of cells")
        for index in range(len(answers)):
            by_row = np.empty((self._n_rows, *answers[index].shape[1:]), answers[index].dtype)
            by_row[self._sent], answers[index] = answers[index], by_row
        return answers if self._picks is None else [column[self._picks] for column in answers]


def _column_maxima(machine: Machine, loads: Array) -> Array:
    """Collective. For each batch, the most that any rank gets, given this rank's loads by rank and batch."""
    _, (heard,) = machine.exchange(np.ones(machine.size, np.int64), loads, step="loads")
    return all_reduce(machine, heard.sum(axis=0), np.maximum, "loads")


def _compact(numbers: Array) -> Array:
    return numbers.astype(np.int32) if numbers.max(initial=0) < 2**31 else numbers


def _ranges(firsts: Array, counts: Array) -> Array:
    """The runs of numbers that start at `firsts`, one after another."""
    return np.repeat(firsts - offsets(counts)[:-1], counts) + np.arange(counts.sum())


def _order_by(cells: Array, keys: Array) -> Array:
    """np.lexsort((keys, cells)). Sorting the leading bits, with the positions below, is far quicker."""
    if not len(keys):
        return np.zeros(0, np.int64)
    position_bits, first_cell = len(keys).bit_length(), int(cells.min())
    key_bits = 63 - position_bits - (int(cells.max()) - first_cell).bit_length()
    if key_bits < 1 or keys.min() < 0:
        return np.lexsort((keys, cells))
    packed = cells - first_cell
    packed <<= key_bits
    packed |= keys >> max(0, int(keys.max()).bit_length() - key_bits)
    packed <<= position_bits
    packed |= np.arange(len(keys))
    packed.sort()
    ties = np.flatnonzero((packed[1:] ^ packed[:-1]) < 2**position_bits)
    packed &= 2**position_bits - 1
    tied = np.union1d(ties, ties + 1)
    packed[tied] = packed[tied][np.lexsort((keys[packed[tied]], cells[packed[tied]]))]
    return packed

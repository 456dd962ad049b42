"""Bring rows the centers that they name, as many at a time as the budget allows."""

from collections.abc import Iterator

import numpy as np

from collectives import Blocks, Ghosts, Machine, all_reduce
from collectives.arrays import Array
from spmd_kmeans.kernels.rows import bare_kernel

SMALL_TABLE = 16 * 2**20
BYTES_A_ROW = 32  # many rows may fetch more than a small table at once


@bare_kernel
def _mark(lists: Array, room: int, named: Array) -> int:
    """Mark the centers of the first rows, while there is room for them. Returns how many rows that is."""
    for i in range(len(lists)):
        if i and room < lists.shape[1]:
            return i
        for center in lists[i]:
            room -= not named[center]
            named[center] = True
    return len(lists)


class Fetcher:
    """A plan for fetching the centers in lists[i] for each row i. Building it is collective."""

    def __init__(self, machine: Machine, blocks: Blocks, lists: Array, center_bytes: int) -> None:
        self._slots, self._n_rows = np.arange(blocks.total, dtype=np.int32), len(lists)
        self._runs: list[tuple[slice, Ghosts]] = []
        if machine.size == 1:  # all centers are here
            return
        all_fit = blocks.total * center_bytes <= min(machine.budget // 32, SMALL_TABLE)
        room = min(machine.budget // 32, max(SMALL_TABLE, BYTES_A_ROW * len(lists))) // center_bytes
        runs: list[tuple[slice, Array]] = []
        first = 0
        while first < len(lists):
            named = np.zeros(blocks.total, bool)
            stop = first + _mark(lists[first:], 2**62 if all_fit else room, named)
            runs.append((slice(first, stop), np.flatnonzero(named)))
            first = stop
        n_runs = 1 if all_fit else int(all_reduce(machine, len(runs), np.maximum))
        runs += [(slice(0, 0), np.zeros(0, np.int64))] * (n_runs - len(runs))
        self._runs = [(rows, Ghosts(machine, blocks, ids, "centers to rows")) for rows, ids in runs]

    @property
    def n_rounds(self) -> int:
        """That a fetch takes, the same on all ranks."""
        return len(self._runs)

    def fetch(self, *tables: Array) -> Iterator[tuple[slice, Array, list[Array]]]:
        """Collective, a round for each run of rows. Yields the run, each center's slot, and the tables."""
        if not self._runs:
            yield slice(0, self._n_rows), self._slots, list(tables)
        for rows, plan in self._runs:
            self._slots[plan.ids] = np.arange(len(plan.ids))
            yield rows, self._slots, plan.pull_all(*tables)

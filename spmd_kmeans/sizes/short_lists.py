"""Find each row's near centers, and what they cost it in the units of the prices."""

from functools import partial
from typing import NamedTuple

import numpy as np

from collectives import Blocks, Ghosts, Machine
from collectives.arrays import Array
from spmd_kmeans.core.rows import Rows, lazy
from spmd_kmeans.geometry.cells import chunks
from spmd_kmeans.geometry.fetch import Fetcher
from spmd_kmeans.kernels.rows import bare_kernel, distance, mix
from spmd_kmeans.prepare.problem import Problem
from spmd_kmeans.search.codes import find_frame
from spmd_kmeans.search.groups import Index
from spmd_kmeans.search.routed import fill_lists
from spmd_kmeans.sizes.prices import DEAREST, UNITS_IN_MEAN_COST, ShortLists

LENGTH = 8
N_PROBES = 6
JITTER = 2e-3  # of a row's cost: random, so that prices can part the copies of a row
TASK_BYTES = 2**21


class _Task(NamedTuple):
    """Some consecutive rows. Row i draws its noise from `key` + i."""

    rows: Array
    scales: Array  # from a squared distance to units
    ids: Array  # (n, LENGTH)
    costs: Array  # (n, LENGTH), filled in
    nearest_costs: Array  # filled in
    key: int


@bare_kernel
def _measure(task: _Task, slots: Array, centers: Array, noise: float, exact: Array) -> None:
    for i in range(len(task.rows)):
        least = np.inf
        for j in range(LENGTH):
            exact[j] = distance(task.rows, i, centers, slots[task.ids[i, j]]) * task.scales[i]
            least = min(least, exact[j])
        task.nearest_costs[i], bits = min(least, DEAREST), mix(task.key + i)
        spread = noise * (least + UNITS_IN_MEAN_COST / 8)
        for j in range(LENGTH):
            task.costs[i, j] = min(exact[j] - least + spread * mix(bits + task.ids[i, j]) * 2.0**-63, DEAREST)


class Lister:
    """Makes short lists for this rank's rows. `unit` is the cost that counts as 1."""

    def __init__(self, machine: Machine, problem: Problem, blocks: Blocks, unit: float) -> None:
        self._machine, self._problem, self._blocks, self._scales = (
            machine,
            problem,
            blocks,
            problem.weights / unit,
        )
        self._ids = np.empty((len(problem.rows), LENGTH), np.int32)
        self._pins = np.full(len(problem.rows), -1, np.int32)

    def pin(self, labels: Array) -> None:
        """Local. From the next search on, a row whose label is not -1 lists that center alone.

        This spreads many copies of a row over their centers. They would all list the same few.
        """
        np.copyto(self._pins, labels, "unsafe", labels >= 0)

    def search(self, centers: Array, kept: tuple[Array, ...], seed: int) -> None:
        """Collective. Renew the lists. A search may miss a center, so each row keeps those in `kept`."""
        for place, ids in enumerate(kept):
            self._ids[:, place] = ids
        self._fill(self._problem.rows, centers, self._blocks, self._ids, len(kept), seed)
        self._ids[self._pins >= 0] = self._pins[self._pins >= 0, None]

    def lists(self, centers: Array, heat: float, seed: int) -> ShortLists:
        """Collective. The last search's lists at these centers. Noise adds up to `heat` of a row's cost."""
        key = seed // 2 + self._problem.blocks.first
        return self._measured(self._problem.rows, self._scales, self._ids, centers, heat + JITTER, key)

    def among(self, numbers: Array, centers: Array, mask: Array) -> ShortLists:
        """Collective. Lists for the rows with these numbers, of the centers in the mask alone."""
        machine, rows = self._machine, lazy(self._problem.rows).picked(numbers)
        some, places = Blocks.of(machine, int(mask.sum())), Blocks.of(machine, len(numbers))
        ids = np.empty((len(numbers), LENGTH), np.int32)
        ids[:, 0] = places.ids % some.total  # copies all have the same nearest centers, which soon are full
        self._fill(rows, centers[mask], some, ids, 1, 0)
        plan = Ghosts(machine, some, ids.ravel(), "centers with room")
        ids = plan.pull(self._blocks.ids[mask].astype(np.int32))[plan.slots].reshape(ids.shape)
        return self._measured(rows, self._scales[numbers], ids, centers, JITTER, places.first)

    def _fill(self, rows: Rows, centers: Array, blocks: Blocks, ids: Array, n_kept: int, seed: int) -> None:
        machine = self._machine
        frame = find_frame(machine, centers, blocks, rows.dtype)
        fill_lists(Index(machine, centers, blocks, frame, 1, seed), rows, N_PROBES, ids, n_kept)

    def _measured(
        self, rows: Rows, scales: Array, ids: Array, centers: Array, noise: float, key: int
    ) -> ShortLists:
        machine, center_bytes = self._machine, rows.shape[1] * rows.itemsize
        costs, nearest_costs = np.empty(ids.shape, np.int32), np.empty(len(ids), np.int64)

        def measure(slots: Array, table: Array, part: slice) -> None:
            task = _Task(
                rows[part], scales[part], ids[part], costs[part], nearest_costs[part], key + part.start
            )
            _measure(task, slots, table, noise, np.empty(LENGTH))

        fetcher = Fetcher(machine, self._blocks, ids, center_bytes)
        for run, slots, (table,) in fetcher.fetch(centers.astype(rows.dtype)):
            machine.map(partial(measure, slots, table), chunks(run, 1 + TASK_BYTES // center_bytes))
        return ShortLists(machine, self._blocks, ids, costs, nearest_costs)

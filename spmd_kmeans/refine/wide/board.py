"""Where choices among clusters are made: at their owners, or on every rank if that saves many rounds."""

import numpy as np

from collectives import Blocks, Ghosts, Machine, all_gather
from collectives.arrays import Array

FEWEST_RANKS = 8  # with fewer, repeating the choices costs more than the rounds do
MOST_CLUSTERS = 2**15
CLUSTER_BYTES = 256  # of all columns and their temporaries


class Board:
    """Columns with an entry for each cluster in `blocks`, to choose among on `machine`.

    A small board is whole on every rank, and its machine is that rank alone. The choices are the same.
    `plan` names the clusters that this rank's points need.
    """

    def __init__(self, machine: Machine, owners: Blocks, plan: Ghosts) -> None:
        self._machine, self._owners, self._plan = machine, owners, plan
        most = min(MOST_CLUSTERS, machine.budget // 32 // CLUSTER_BYTES)
        self._is_whole = machine.size >= FEWEST_RANKS and owners.total <= most
        self.machine = Machine() if self._is_whole else machine
        self.blocks = Blocks.even(self.machine, owners.total) if self._is_whole else owners

    def post(self, *owned: Array) -> Array:
        """Collective. The owners' columns, as float64 columns of the board."""
        table = np.stack(owned, axis=1, dtype=np.float64)
        if self._is_whole:
            table = all_gather(self._machine, table, "cluster table", starts=self._owners.starts)
        return table.T

    def read(self, column: Array) -> Array:
        """Collective, at most one round. The entries of the plan's clusters."""
        return column[self._plan.ids] if self._is_whole else self._plan.pull(column)

"""A price on each center, which rows add to its cost: positive to turn rows away, negative to draw them.

Rows choose among a short list of near centers. Costs and prices are integers in a unit that follows the
mean cost of a row, so that their sums do not depend on the rank count.
"""

from typing import NamedTuple

import numpy as np

from collectives import Blocks, Ghosts, Machine, all_reduce
from collectives.arrays import Array
from spmd_kmeans.geometry.cells import chunks
from spmd_kmeans.kernels.rows import bare_kernel
from spmd_kmeans.sizes.limits import Limits

UNITS_IN_MEAN_COST = 2**14
DEAREST = 2**25  # of a cost
PLACE_BITS = 4
BARRED = 2**26  # a price above any other cost with its price
HIGHEST_PRICE = 3 * UNITS_IN_MEAN_COST  # a center that no list reaches would go on for ever
LONGEST_STEP = UNITS_IN_MEAN_COST / 2
STEP_FACTORS = (2.0**-8, 0.7, 2.0)  # the least, the first and the largest


@bare_kernel
def _cheapest(slots: Array, costs: Array, prices: Array, skipped: Array, chosen: Array, paid: Array) -> None:
    """Each row's cheapest slot with its price, other than `skipped` if that has entries."""
    for i in range(len(slots)):
        best, skip = np.int64(2**40), skipped[i] if len(skipped) else -1
        for j in range(slots.shape[1]):
            price = BARRED if slots[i, j] == skip else prices[np.uint32(slots[i, j])]
            best = min(best, (costs[i, j] + price) << PLACE_BITS | j)
        chosen[i], paid[i] = slots[i, best & (2**PLACE_BITS - 1)], best >> PLACE_BITS


class Choice(NamedTuple):
    slots: Array  # each row's center, as a place in the lists' `plan.ids`
    paid: Array  # its cost with the price, less the cost of the row's nearest center


class ShortLists:
    """Each row's near centers, and what they cost it above `nearest_costs`. Building it is collective."""

    def __init__(
        self, machine: Machine, blocks: Blocks, ids: Array, costs: Array, nearest_costs: Array
    ) -> None:
        self.machine, self.blocks, self._costs, self.nearest_costs = machine, blocks, costs, nearest_costs
        few = blocks.total <= len(ids)  # then a copy of every price is smaller than the lists
        self.plan = Ghosts(machine, blocks, np.arange(blocks.total) if few else ids.ravel(), "prices")
        self._slots = (ids if few else self.plan.slots.reshape(ids.shape)).astype(np.int32, copy=False)

    def choose(self, prices: Array, but: Array | None = None, among: Array | None = None) -> Choice:
        """Collective. The cheapest center of all rows or those `among`, other than their slots in `but`.

        `prices` are those of this rank's centers, in units; infinity bars a center.
        """
        known = self.plan.pull(np.where(prices < np.inf, prices, BARRED).astype(np.int32))
        n_rows = len(self._slots if among is None else among)
        skipped = np.zeros(0, np.int32) if but is None else but
        chosen, paid = np.empty(n_rows, np.int32), np.empty(n_rows, np.int32)

        def choose_part(part: slice) -> None:
            rows = part if among is None else among[part]
            _cheapest(self._slots[rows], self._costs[rows], known, skipped[part], chosen[part], paid[part])

        self.machine.map(choose_part, chunks(n_rows, 2**16))
        return Choice(chosen, paid)

    def total(self, slots: Array, values: Array | None = None) -> Array:
        """Collective. For each of this rank's centers, its rows' count or the sum of their whole numbers."""
        sums = np.bincount(slots, values, len(self.plan.ids)).astype(np.int64)
        return self.plan.push(sums, np.zeros(self.blocks.n_local, np.int64))


class Demand(NamedTuple):
    """What the rows choose at given prices."""

    choice: Choice
    runners_up: Array  # each row's second choice, as a slot
    sizes: Array  # of this rank's clusters
    margins: Array  # the mean over a cluster's rows of what their second choice would cost them more

    @property
    def steps(self) -> Array:
        """Newton's step for each price: a size falls about e-fold when its price rises by the margin."""
        return np.minimum(self.margins, LONGEST_STEP)


def demand_at(lists: ShortLists, prices: Array) -> Demand:
    """Collective."""
    first = lists.choose(prices)
    second = lists.choose(prices, but=first.slots)
    gaps = np.minimum(second.paid - first.paid, DEAREST)
    sizes, sums = lists.total(first.slots), lists.total(first.slots, gaps)
    total, n = all_reduce(lists.machine, [sums.sum(), sizes.sum()])
    return Demand(first, second.slots, sizes, (sums + min(total / n, LONGEST_STEP)) / (sizes + 1) + 1)


def stepped(prices: Array, steps: Array, sizes: Array, limits: Limits) -> Array:
    """Local. One step of dual ascent. A price returns to zero where neither limit binds."""
    above, below = (prices + steps * 2 * (sizes - limit) / (sizes + limit) for limit in limits[::-1])
    return np.clip(np.maximum(above, 0) + np.minimum(below, 0), -HIGHEST_PRICE, HIGHEST_PRICE)


def adjust(lists: ShortLists, prices: Array, limits: Limits, n_steps: int) -> Array:
    """Collective. Prices at which the sizes are closer to the limits. Steps shrink where they overshoot."""
    demand = demand_at(lists, prices)
    sizes, steps = demand.sizes, demand.steps
    least, first, largest = STEP_FACTORS
    factors, last = np.full(len(prices), first), np.zeros(len(prices))
    for step in range(n_steps):
        if step:
            sizes = lists.total(lists.choose(prices).slots)
        turn = np.sign(stepped(prices, steps, sizes, limits) - prices) * np.sign(last)
        factors = np.clip(factors * np.where(turn < 0, 0.5, 1 + 0.25 * turn), least, largest)
        prices, before = stepped(prices, factors * steps, sizes, limits), prices
        last = prices - before
    return prices

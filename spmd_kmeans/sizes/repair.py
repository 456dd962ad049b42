"""Move the few rows that the prices leave beyond the limits, cheapest first."""

from collections.abc import Callable

import numpy as np

from collectives import Ghosts, all_reduce
from collectives.arrays import Array
from spmd_kmeans.sizes.limits import Limits, cluster_sizes
from spmd_kmeans.sizes.prices import ShortLists
from spmd_kmeans.sizes.ranking import places_within

MOST_STEPS = 100
MOST_SEARCHES = 8

# Given some rows' numbers and a mask of this rank's centers, lists the rows' nearest among those.
Search = Callable[[Array, Array], ShortLists]


def repair(lists: ShortLists, prices: Array, limits: Limits, search: Search) -> tuple[Array, int] | None:
    """Collective. Labels within the limits and what they add to the priced cost; None if it takes long."""
    machine, blocks = lists.machine, lists.blocks
    slots, paid = lists.choose(prices)
    labels, paid = lists.plan.ids[slots], paid + lists.nearest_costs
    offered, listed, n_searches, paid_at_first = lists, np.arange(len(labels)), 0, paid.sum()
    for _ in range(MOST_STEPS):
        sizes = cluster_sizes(machine, labels, blocks)
        violations = limits.violations(sizes)
        over, short = all_reduce(machine, [(violations > 0).any(), (violations < 0).any()], np.logical_or)
        if not (over or short):
            return labels, int(all_reduce(machine, paid.sum() - paid_at_first))
        own = Ghosts(machine, blocks, labels, "rows to spare")
        spare = own.pull(violations if over else sizes - limits.lower)[own.slots]
        del own
        room = -violations if short else limits.upper - sizes

        among = np.flatnonzero(spare[listed] > 0)
        slots, asked = offered.choose(np.where(room > 0, prices, np.inf), among=among)
        rooms = offered.plan.pull(room)[slots]
        movers, targets = listed[among], offered.plan.ids[slots]
        asked = asked + offered.nearest_costs[among]
        rises, going = asked - paid[movers], np.flatnonzero(rooms > 0)
        for clusters, allowed in (labels[movers], spare[movers]), (targets, rooms):
            going = going[places_within(machine, clusters[going], rises[going]) < allowed[going]]
        labels[movers[going]], paid[movers[going]] = targets[going], asked[going]

        if not all_reduce(machine, len(going)):  # no list reaches a center with room
            if n_searches == MOST_SEARCHES:
                break
            listed, n_searches = np.flatnonzero(spare > 0), n_searches + 1
            offered = search(listed, room > 0)
    return None

"""Lloyd's steps with a price on each center. They serve wide rows, whose near centers no cell could hold.

The sizes approach the limits as the prices settle, and a repair at the end meets them. In few dimensions,
or among far-apart clumps, prices would have to build up over long distances. Then this search gives up.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from collectives import all_reduce
from collectives.arrays import Array
from spmd_kmeans.core.job import Job
from spmd_kmeans.core.records import Clustering, Labelled, Points
from spmd_kmeans.prepare.problem import Problem
from spmd_kmeans.refine.lloyd import to_sphere
from spmd_kmeans.refine.wide.clusters import Sums
from spmd_kmeans.refine.wide.schedule import BLUR, MOST_BLURRED, cloud_of
from spmd_kmeans.sizes.limits import PHASE, Limits, cluster_sizes
from spmd_kmeans.sizes.prices import UNITS_IN_MEAN_COST, adjust, demand_at
from spmd_kmeans.sizes.relocation import relocate
from spmd_kmeans.sizes.repair import repair
from spmd_kmeans.sizes.short_lists import Lister
from spmd_kmeans.sizes.workload import SIZE_EFFORTS

PRICE_STEPS, LAST_PRICE_STEPS = 5, 30
LONG_SEARCH = 26  # rounds; a shorter one has no time to settle after the full heat and momentum
HEAT, OVERSHOOT, MOMENTUM = 0.5, 0.8, 0.7
COOLING, RELOCATING = 0.85, 0.55  # shares of the rounds
COPY = UNITS_IN_MEAN_COST / 256  # a row that is closer to its center has little to gain from any other
PATIENCE, HOPELESS = 4, 0.1  # after so many rounds, this share of the rows beyond the limits ends the search
DEAR_REPAIR = 0.003  # of the cost


class Outcome(NamedTuple):
    clustering: Clustering  # within the limits
    settled: bool  # whether the prices came close to the limits on their own


class _Momentum:
    """Steps that go past the means. Lloyd's own shrink long before the centers have found their places."""

    def __init__(self, centers: Array, strength: float) -> None:
        self._strength, self._velocities = strength, np.zeros_like(centers)
        self.plain = np.ones(len(centers), bool)  # the centers whose next step ends at their mean

    def step(self, centers: Array, means: Array) -> Array:
        self._velocities *= self._strength * MOMENTUM
        self._velocities += (1 + self._strength * OVERSHOOT) * (means - centers)
        moved = np.where(self.plain[:, None], means, centers + self._velocities)
        self._velocities[self.plain], self.plain[:] = 0, False
        return moved


def _running_means(job: Job, problem: Problem, start: Labelled) -> Callable[[Array, Array], Array] | None:
    """Collective. A function from labels to means, which reads only the rows whose label has changed.

    An empty cluster keeps its center. None if the rows lie too far out or too close for the search in bytes.
    """
    rows, no_cells = cast(Array, problem.rows), np.zeros(1, np.int64)  # a cloud reads its rows by slices
    cloud = cloud_of(job, Points(rows, problem.weights, problem.blocks, no_cells))
    if cloud is None or not start.cost:
        return None
    known, d = start.clustering.labels.copy(), problem.rows.shape[1]
    errors, n = start.distances, problem.blocks.total
    blurred = errors * cloud.frame.unit**2 < BLUR / d**0.5 * np.square(cloud.lengths)
    blurred &= errors * problem.weights > start.cost / n * COPY / UNITS_IN_MEAN_COST
    if all_reduce(job.machine, np.count_nonzero(blurred)) > MOST_BLURRED * n:
        return None
    sums = Sums.of(cloud.finest(), start.clustering.blocks, known)

    def means(labels: Array, centers: Array) -> Array:
        moved = np.flatnonzero(labels != known)
        sums.move(moved, known[moved], labels[moved])
        known[:] = labels
        found = sums.means(np.float64)[:, :d] / cloud.frame.unit + cloud.frame.origin[:d]
        return np.where(sums.counts[:, None] > 0, found, centers)

    return means


def search_prices(job: Job, problem: Problem, start: Labelled, limits: Limits) -> Outcome | None:
    """Collective. Move the start's k centers to suit the limits, or give up."""
    machine, n, blocks = job.machine, problem.blocks.total, start.clustering.blocks
    means = _running_means(job, problem, start)
    if means is None:
        return None
    limits = limits._replace(upper=min(limits.upper, n - (blocks.total - 1) * limits.lower))
    centers, labels, prices = start.clustering.centers, start.clustering.labels, np.zeros(blocks.n_local)
    broken = all_reduce(machine, np.count_nonzero(limits.violations(cluster_sizes(machine, labels, blocks))))
    fewest, most = SIZE_EFFORTS[job.settings.effort].priced_rounds
    n_rounds = fewest + round((most - fewest) * int(broken) / blocks.total)
    kept: tuple[Array, ...] = (labels,)
    vigour = min(1, n_rounds / LONG_SEARCH)
    lister = Lister(machine, problem, blocks, start.cost / n / UNITS_IN_MEAN_COST)
    momentum, constrained = _Momentum(centers, vigour), to_sphere if job.settings.spherical else np.asarray

    for index in range(n_rounds):  # the first only relocates, by the sizes that the rows choose freely
        job.progress(PHASE, index, n_rounds + 1)
        # A search follows each relocation, and is rarer after the last.
        if not index or index % (2 if index - 1 < RELOCATING * n_rounds else 4) == 1:
            lister.search(centers, kept, job.seed(PHASE, "search", index))
        heat = HEAT * vigour * max(0, 1 - index / (COOLING * n_rounds)) if index else 0
        lists = lister.lists(centers, heat, job.seed(PHASE, index))
        prices = adjust(lists, prices, limits, PRICE_STEPS) if index else prices
        demand = demand_at(lists, prices)
        labels = lists.plan.ids[demand.choice.slots]
        kept = labels, lists.plan.ids[demand.runners_up]
        if (
            index >= PATIENCE
            and all_reduce(machine, abs(limits.violations(demand.sizes)).sum()) > HOPELESS * n
        ):
            return None
        if index:
            momentum.plain |= index == n_rounds - 1
            centers = momentum.step(centers, constrained(means(labels, centers)))
        if index % 2 == 0 and index < RELOCATING * n_rounds:
            seed = job.seed(PHASE, "relocation", index)
            centers, prices, dealt, moved = relocate(
                lists, demand, problem, centers, prices, limits, seed, index > 0
            )
            momentum.plain |= moved
            lister.pin(np.where(lists.nearest_costs < COPY, dealt, -1))
        centers = constrained(centers)
        del lists, demand

    lister.search(centers, kept, job.seed(PHASE, "search"))
    del kept, labels  # the repair is the fullest moment
    lists = lister.lists(centers, 0, job.seed(PHASE, n_rounds))
    prices = adjust(lists, prices, limits, LAST_PRICE_STEPS)
    repaired = repair(lists, prices, limits, lambda rows, mask: lister.among(rows, centers, mask))
    if repaired is None:
        return None
    labels, surcharge = repaired
    clustering = Clustering(constrained(means(labels, centers)), blocks, labels)
    return Outcome(clustering, abs(surcharge) < DEAR_REPAIR * n * UNITS_IN_MEAN_COST)

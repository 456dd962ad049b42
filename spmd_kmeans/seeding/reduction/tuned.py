"""The tuned profile's search for the opening cost, and its way from facilities to k clusters."""

import numpy as np

from collectives import Blocks, Ghosts, all_reduce
from collectives.arrays import Array
from collectives.selection import number
from spmd_kmeans.core.records import Points
from spmd_kmeans.kernels.draws import subseed
from spmd_kmeans.seeding.facility.opening import open_facilities
from spmd_kmeans.seeding.facility.tuned import MOST_COSTS, cluster_centers, join_clusters
from spmd_kmeans.seeding.graph.measured import Graph
from spmd_kmeans.seeding.reduction.bracket import bracket
from spmd_kmeans.seeding.reduction.rounding import round_to_k

MOST_SHIFTS = 4
LOWEST_COST, HIGHEST_COST = 2.0**-1000, 2.0**1000


def _open(graph: Graph, points: Points, ruling_sets: list[Array]) -> list[tuple[Array, int]]:
    """Collective. For each ruling set, the id of each point's open facility, and how many are open."""
    machine, solutions = graph.machine, []
    for homes in join_clusters(graph, np.stack(ruling_sets, axis=1)).T:
        numbers, clusters = number(machine, homes == points.blocks.ids)
        plan = Ghosts(machine, points.blocks, homes, "cluster numbers")
        facilities = open_facilities(machine, points, plan.pull(numbers)[plan.slots], clusters)
        solutions.append((facilities, clusters.total))
    return solutions


def facilities_at_cost(points: Points, graph: Graph, opening_cost: float, seed: int) -> Array:
    """Collective. The id of each point's open facility, for one opening cost."""
    centers = cluster_centers(graph, points.weights, np.array([opening_cost]), seed)
    return _open(graph, points, [centers[:, 0]])[0][0]


def _find_bracket(
    points: Points, graph: Graph, k: int, guess: float, refinements: int, seed: int
) -> tuple[Array | None, Array | None]:
    """Collective. Ruling sets of at least and at most k centers; None where no opening cost gives one."""
    many = few = None
    low, high = guess / 32, guess * 4
    for shift in range(1, MOST_SHIFTS + refinements + 1):
        low, high = (min(max(cost, LOWEST_COST), HIGHEST_COST) for cost in (low, high))
        # Square roots round alike on every CPU, which powers do not.
        ratio = float(np.sqrt(np.sqrt(np.sqrt(high / low))))
        prices = low * np.cumprod(np.full(MOST_COSTS, ratio))
        centers = cluster_centers(graph, points.weights, prices, seed)
        counts = all_reduce(graph.machine, centers.sum(axis=0))
        at = bracket(counts, k)
        if at is not None:
            low, high, many, few = prices[at], prices[at + 1], centers[:, at], centers[:, at + 1]
        elif counts[0] < k:
            low, high, few = (low if many is not None else prices[0] / 256.0**shift), prices[0], centers[:, 0]
        else:  # a Python float becomes infinite without a warning, and the next pass clamps it
            low, high, many = prices[-1], float(prices[-1]) * 256.0**shift, centers[:, -1]
        if many is not None and few is not None and high <= 2.01 * low:
            if not refinements:
                break
            refinements -= 1
    return many, few


def k_facilities(points: Points, graph: Graph, k: int, guess: float, refinements: int, seed: int) -> Array:
    """Collective. The id of each point's center, of exactly k. `guess` is near the right opening cost."""
    machine, ids = graph.machine, points.blocks.ids
    many, few = _find_bracket(points, graph, k, guess, refinements, seed)
    solutions = _open(graph, points, [centers for centers in (many, few) if centers is not None])
    # An opening cost of zero opens every point, and an infinite one opens a single point.
    near, (far, n_far) = ids if many is None else solutions[0][0], solutions[-1]
    if few is None or n_far > k:
        far = open_facilities(machine, points, np.zeros_like(ids), Blocks.even(machine, 1))
    chosen = round_to_k(machine, points.blocks, far == ids, near == ids, near, k, subseed(seed, "rounding"))

    plan = Ghosts(machine, points.blocks, np.concatenate([near, far]), "connections")
    is_chosen, partner = (column[plan.slots].reshape(2, -1) for column in plan.pull_all(chosen, near))
    return np.select([chosen, is_chosen[0], is_chosen[1]], [ids, near, far], partner[1])

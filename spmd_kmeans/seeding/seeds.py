"""The paper's seeding: LSH graph, facility location, ruling set, bracket and rounding."""

import math

import numpy as np

from collectives import Blocks, Ghosts, Machine, all_reduce, broadcast, place
from collectives.arrays import Array, row_bytes
from collectives.selection import number
from spmd_kmeans.core.job import Job
from spmd_kmeans.core.records import Clustering, Points
from spmd_kmeans.geometry.cells import MOST_ROWS
from spmd_kmeans.geometry.projection import project_randomly
from spmd_kmeans.prepare.summary import Pieces, Summary
from spmd_kmeans.seeding.facility.opening import open_facilities
from spmd_kmeans.seeding.graph.measured import measured_graph
from spmd_kmeans.seeding.reduction.tuned import facilities_at_cost, k_facilities

FEWEST_NODES = 64
# Without refinement the seeds are the answer, so they get a larger graph and a closer bracket.
FINAL_NODES_PER_CENTER, FINAL_DEGREE, FINAL_TABLES = 12, 32, 4
NEGLIGIBLE = 2.0**-6  # a piece with less than this share of a cluster's error stays whole


def n_nodes(job: Job, k: int) -> int:
    per_center = job.effort.nodes_per_center if job.settings.refine else FINAL_NODES_PER_CENTER
    return max(FEWEST_NODES, per_center * k)


def likely_k(job: Job, points: Points) -> int:
    """Collective. About how many centers the opening cost will give; it only sizes the summaries."""
    cost = job.settings.opening_cost
    assert cost is not None
    return Pieces(job.machine, points, points.blocks.total, cost).summary(cost).points.blocks.total


def graph_nodes(job: Job, pieces: Pieces, k: int) -> Summary:
    """Collective. The summary that facility location runs on.

    A dense clump shrinks to a few nodes, so short neighbour lists can see past it.
    """
    count = n_nodes(job, k)
    scratch = job.settings.scratch if count >= pieces.points.blocks.total else None  # as large as the points
    return pieces.summary(max(pieces.error_at(count), NEGLIGIBLE * pieces.error_at(k)), scratch)


def _move(machine: Machine, old: Blocks, new: Blocks, *columns: Array) -> list[Array]:
    """Collective, one round. The same records in the same order, with other boundaries between the ranks."""
    bounds = np.clip(new.starts, old.first, old.first + old.n_local)
    return machine.exchange(np.diff(bounds), *columns, step="even nodes")[1]


def _even_nodes(machine: Machine, nodes: Points, rows: Array, capacity: int) -> Points:
    """Collective. The nodes with these rows, in equal shares: where the error is, one cell holds many."""
    total = nodes.blocks.total
    size = min(capacity, max(FEWEST_NODES, math.isqrt(total)))
    n_cells = -(-total // size)
    blocks = Blocks(np.minimum(Blocks.even(machine, n_cells).starts * size, total), machine.rank)
    rows, weights = _move(machine, nodes.blocks, blocks, rows, nodes.weights)
    return Points(rows, weights, blocks, np.append(np.arange(0, len(rows), size), len(rows)))


def tuned_facilities(job: Job, pieces: Pieces, nodes: Points, k: int) -> Array:
    """Collective. For each node, the id of the open node that serves it."""
    machine, settings, effort = job.machine, job.settings, job.effort
    degree, n_tables = (effort.degree, effort.n_tables) if settings.refine else (FINAL_DEGREE, FINAL_TABLES)
    with job.phase("graph"):
        rows = project_randomly(nodes.rows, k, job.seed("projection"))
        capacity = min(MOST_ROWS, job.capacity * (row_bytes(nodes.rows) + 128) // (row_bytes(rows) + 128))
        even = _even_nodes(machine, nodes, rows, capacity)
        del rows
        graph = measured_graph(machine, even.rows, even.blocks, degree, n_tables, capacity, job.seed("graph"))
        n_edges = int(all_reduce(machine, len(graph.edges.costs)))
        job.findings.seeding = {"nodes": nodes.blocks.total, "edges": n_edges}
    with job.phase("facility location"):
        seed = job.seed("facilities")
        if settings.opening_cost is not None:
            facilities = facilities_at_cost(even, graph, settings.opening_cost, seed)
        else:
            guess = pieces.error_at(k) or pieces.error_at(1)
            facilities = k_facilities(even, graph, k, guess, 0 if settings.refine else 1, seed)
        return _move(machine, even.blocks, nodes.blocks, facilities)[0]


def as_labels(job: Job, points: Points, facilities: Array) -> tuple[Array, Blocks]:
    """Collective. Number the open facilities from 0; returns each point's number, and even blocks."""
    numbers, opened = number(job.machine, facilities == points.blocks.ids)
    plan = Ghosts(job.machine, points.blocks, facilities, "facility numbers")
    return plan.pull(numbers)[plan.slots], Blocks.even(job.machine, opened.total)


def tuned_seeds(job: Job, points: Points, nodes: Summary, facilities: Array) -> Clustering:
    """Collective. Centers at data points: each open node gives way to the point nearest its mean."""
    labels, blocks = as_labels(job, nodes.points, facilities)
    pieces = nodes.points.blocks
    stands_in = (
        open_facilities(job.machine, points, pieces.first + nodes.piece_of, pieces) == points.blocks.ids
    )
    chosen = stands_in & (facilities == pieces.ids)[nodes.piece_of]
    labels = labels[nodes.piece_of]
    (centers,) = place(job.machine, blocks, labels[chosen], points.rows[chosen].astype(np.float64))
    return Clustering(centers, blocks, labels)


def every_point(machine: Machine, points: Points, k: int) -> Clustering:
    """Collective. A center on each point; any further centers repeat the first."""
    blocks, ids = Blocks.even(machine, k), points.blocks.ids
    (centers,) = place(machine, blocks, ids, points.rows.astype(np.float64))
    centers[blocks.ids >= points.blocks.total] = broadcast(
        machine, points.rows[:1], int(points.blocks.owner(np.array(0)))
    )
    return Clustering(centers, blocks, ids)

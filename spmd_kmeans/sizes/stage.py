"""The stage that meets size limits, starting from a fit without them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from collectives import all_reduce, exact_sum
from spmd_kmeans.core.effort import GROUPING_START
from spmd_kmeans.core.job import Job
from spmd_kmeans.core.records import Clustering, Labelled, Points
from spmd_kmeans.core.rows import as_array, in_memory
from spmd_kmeans.geometry.means import own_distances
from spmd_kmeans.prepare.problem import Problem
from spmd_kmeans.refine.warm import keep_numbers
from spmd_kmeans.sizes.limits import PHASE, Limits, cluster_sizes, size_limits

GROUPS_IN_A_START = 8  # few enough clusters to be quick, and to cut few clumps


def without_limits(job: Job, problem: Problem, points: Points) -> Job:
    """Local. The fit to start from. If only a minimum size is given, it picks a k."""
    settings = job.settings
    if settings.k is not None or settings.min_size is None:
        return job
    k = min(max(1, problem.blocks.total // (GROUPS_IN_A_START * settings.min_size)), points.blocks.total)
    return replace(job, settings=replace(settings, k=k, effort="fast"), effort=GROUPING_START)


def limit(job: Job, problem: Problem, start: Labelled) -> Labelled:
    """Collective. A clustering of the rows as given within the size limits; `start` itself if it is one."""
    machine, settings, clustering = job.machine, job.settings, start.clustering
    if not settings.limits_sizes:
        return start
    with machine.phase(PHASE):
        limits = size_limits(settings, problem.blocks.total)
        violated = limits.violations(cluster_sizes(machine, clustering.labels, clustering.blocks)).any()
        if not all_reduce(machine, violated, np.logical_or) and clustering.blocks.total == settings.k:
            return start
        job.findings.labels_exact, job.findings.label_agreement = False, None
        found = (_measured(job, problem, each) for each in _searches(job, problem, start, limits))
        best = min(found, key=lambda labelled: labelled.cost)
    return keep_numbers(job, problem, best)


def _searches(job: Job, problem: Problem, start: Labelled, limits: Limits) -> Iterator[Clustering]:
    """Collective. One clustering within the limits, or two if the first is in doubt."""
    from spmd_kmeans.sizes.cell_rounds import search_cells
    from spmd_kmeans.sizes.priced_rounds import search_prices
    from spmd_kmeans.sizes.workload import suits_prices

    machine, settings, n = job.machine, job.settings, problem.blocks.total
    priced = start.clustering.blocks.total == settings.k and suits_prices(problem.rows, n, limits, settings)
    if priced and (outcome := search_prices(job, problem, start, limits)):
        yield outcome.clustering
        if outcome.settled:
            return
    rows = as_array(problem.rows, settings.scratch)
    weights = None if all_reduce(machine, (problem.weights == 1).all(), np.logical_and) else problem.weights
    copies = [] if any(rows is part for part in in_memory(problem.rows)) else in_memory(rows)
    with machine.holding(*copies, what="its converted rows (--scratch keeps them on disk)"):
        found = search_cells(machine, rows, weights, start.clustering, limits, settings, job.progress)
    yield found


def _measured(job: Job, problem: Problem, clustering: Clustering) -> Labelled:
    distances = own_distances(job.machine, problem.rows, clustering)
    return Labelled(clustering, distances, exact_sum(job.machine, distances * problem.weights))

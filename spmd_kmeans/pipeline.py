"""The whole algorithm: prepare, seed, refine, label, limit sizes, certify."""

import time

import numpy as np

from collectives import Machine
from collectives.arrays import Array
from spmd_kmeans.certificate.stage import certify
from spmd_kmeans.core.job import Job
from spmd_kmeans.core.memory import MemoryMeter
from spmd_kmeans.core.records import Checkpoints, Labelled, Result
from spmd_kmeans.core.report import build_report, total_figures
from spmd_kmeans.core.rows import Rows, in_memory
from spmd_kmeans.core.settings import Settings
from spmd_kmeans.prepare import globe
from spmd_kmeans.prepare.problem import Problem, pose, working_rows
from spmd_kmeans.prepare.stage import arrange, plan_job
from spmd_kmeans.refine.labels import label, label_rows
from spmd_kmeans.refine.stage import refine
from spmd_kmeans.refine.warm import keep_numbers, lloyd_steps
from spmd_kmeans.runtime.progress import Progress, no_progress
from spmd_kmeans.search.nearest import assign_rows
from spmd_kmeans.seeding.stage import seed
from spmd_kmeans.sizes.limits import size_limits
from spmd_kmeans.sizes.stage import limit, without_limits


def fit(
    machine: Machine,
    rows: Rows,
    settings: Settings,
    *,
    weights: Array | None = None,
    init: Array | None = None,
    progress: Progress = no_progress,
    checkpoints: Checkpoints | None = None,
) -> Result:
    """Collective. Cluster all ranks' rows. `init` is this rank's share of the starting centers."""
    started, meter = time.perf_counter(), MemoryMeter(machine, rows)
    with machine.failing_together():
        with machine.phase("check"):
            problem = pose(machine, rows, weights, init, settings)
            size_limits(settings, problem.blocks.total)  # refuses impossible ones before the work
            job = plan_job(machine, problem, progress, checkpoints)
        with machine.holding(*in_memory(problem.rows), what="its rows"):
            solution = _solve(job, problem)
        found = solution.clustering
        report = build_report(job, problem.blocks.total, settings, found, problem.true_cost(solution.cost))
        report |= total_figures(machine, meter, started)
    centers = np.ldexp(found.centers, problem.exponent) if problem.exponent else found.centers
    distances = np.ldexp(np.sqrt(solution.distances), problem.exponent)
    result = Result(centers, found.blocks, found.labels, distances, report, job.notes)
    return globe.on_earth(machine, result) if settings.metric == "haversine" else result


def _solve(job: Job, problem: Problem) -> Labelled:
    """Collective. The clustering of the rows as given. A stage that a checkpoint covers skips its work."""
    arrangement = arrange(job, problem)
    points = arrangement.points
    with job.machine.holding(*in_memory(points.rows), what="its points"):
        unlimited = without_limits(job, problem, points)
        seeds = lloyd_steps(job, points, seed(unlimited, points, problem.init))
        draft = refine(unlimited, points, seeds)
        best = keep_numbers(job, problem, label(unlimited, points, seeds, draft), points)
        del seeds, draft
        solution = limit(job, problem, label_rows(job, problem, arrangement, best))
        certify(job, problem, points, best)
    return solution


def assign(
    machine: Machine, rows: Rows, centers: Array, metric: str = "euclidean", assignment: str = "exact"
) -> tuple[Array, Array]:
    """Collective. Each row's nearest center and squared distance; `centers` is this rank's share."""
    with machine.failing_together():
        rows, shard, _, exponent = working_rows(machine, rows, centers, metric)
        assert shard is not None
        labels, distances = assign_rows(machine, rows, shard, assignment == "approximate")
    with np.errstate(over="ignore"):
        return labels, np.ldexp(distances, 2 * exponent) * globe.cost_unit(metric)

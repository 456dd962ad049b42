"""The first stage: size the work, and turn the rows into distinct points in cells."""

from collectives import Machine
from spmd_kmeans.core.effort import effort_for
from spmd_kmeans.core.job import Job
from spmd_kmeans.core.memory import Shape, given_budget, reads_by_slices, require_enough_ranks
from spmd_kmeans.core.records import Checkpoints
from spmd_kmeans.core.rows import in_memory, is_wide, lazy
from spmd_kmeans.core.scratch import require_disk
from spmd_kmeans.geometry.cells import cell_capacity
from spmd_kmeans.prepare.arrangement import Arrangement, keeps_stored_type
from spmd_kmeans.prepare.problem import Problem
from spmd_kmeans.runtime.progress import Progress

FEW_VALUES = 2**17  # that are not worth spreading over ranks
ENOUGH_CELLS = 512
WIDE_CELL_ROWS = (512, 2048)
NARROW_CELL_ROWS = (1024, 8192)


def plan_job(machine: Machine, problem: Problem, progress: Progress, checkpoints: Checkpoints | None) -> Job:
    """Collective. Set the budget, and refuse a fit that cannot keep to it."""
    settings, n, d = problem.settings, problem.blocks.total, problem.rows.shape[1]
    budget = given_budget(n, d, settings)
    machine.budget = budget or machine.budget
    rows = lazy(problem.rows)
    itemsize = rows.stored_dtype.itemsize if keeps_stored_type(rows) else rows.itemsize
    shape = Shape(n, d, itemsize, bool(in_memory(rows)))
    require_enough_ranks(machine, n, d, itemsize, settings, shape.is_held)
    if settings.scratch is not None:
        require_disk(machine, settings.scratch, -(-n // machine.size) * shape.point_bytes(settings))
    effort = effort_for(settings.effort, settings.k, problem.init is not None)
    job = Job(machine, settings, effort, cell_capacity(problem.rows, budget), progress, checkpoints)
    job.load_checkpoint()
    return job


def arrange(job: Job, problem: Problem) -> Arrangement:
    """Collective. The rows that have weight, as distinct points in cells."""
    settings, d = job.settings, problem.rows.shape[1]
    with job.phase("cells"):
        return Arrangement(
            job.machine,
            problem.rows,
            problem.weights,
            job.capacity,
            job.seed("cells"),
            lambda n: _cell_size(n, d, settings.k),
            settings.scratch,
            reads_by_slices(d, settings),
        )


def _cell_size(n: int, d: int, k: int | None) -> int:
    """Small cells load the ranks evenly and stay in the cache, but each adds a node to the summary."""
    if n * d <= FEW_VALUES:
        return n + 1
    smallest, largest = WIDE_CELL_ROWS if is_wide(d) else NARROW_CELL_ROWS
    return max(smallest, min(largest, n // min(k or ENOUGH_CELLS // 8, ENOUGH_CELLS)))

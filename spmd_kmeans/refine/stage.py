"""The third stage: point moves and center moves, on short lists for wide rows and else in neighbourhoods."""

from dataclasses import replace

import numpy as np

from collectives import BudgetError, all_reduce
from spmd_kmeans.core.job import Job
from spmd_kmeans.core.records import Points
from spmd_kmeans.core.rows import LazyRows, as_array
from spmd_kmeans.refine.schedule import search_neighbourhoods
from spmd_kmeans.refine.start import Draft, Seeds
from spmd_kmeans.refine.wide import schedule as wide


def refine(job: Job, points: Points, seeds: Seeds) -> Draft | None:
    """Collective. Better clusters; None if the seeds are final, or a checkpoint has come further."""
    if seeds.is_final:
        return None
    draft = None
    if wide.suits(job, points) and (job.saved is None or job.saved.phase == wide.PHASE):
        start = None if job.saved else seeds.draft_of_points()
        seeds.pieces = seeds.nodes = None  # they take much room, and are seldom needed again
        seeds.draft = start = start and Draft(start.labels.astype(np.int32), start.blocks)
        draft = wide.search_lists(job, points, start)
    elif wide.suits(job, points):
        seeds.pieces = seeds.nodes = None
    if draft is None:
        if seeds.draft:
            seeds.draft = Draft(seeds.draft.labels.astype(np.int64), seeds.draft.blocks)
        draft = search_neighbourhoods(job, _as_plain_floats(job, points), seeds)
    seeds.pieces = seeds.nodes = seeds.draft = None
    return draft


def _as_plain_floats(job: Job, points: Points) -> Points:
    """Collective. No check before the work can foresee this copy, so one that breaks the budget warns."""
    machine, scratch = job.machine, job.settings.scratch
    rows = as_array(points.rows, scratch)
    if isinstance(points.rows, LazyRows) and scratch is None:
        try:
            machine.require(rows.nbytes, "its points as floats")
            is_over = False
        except BudgetError:
            is_over = True
        if all_reduce(machine, is_over, np.logical_or, "widened points"):
            job.notes.append(
                "these rows had to be copied as floats, which took more memory than the budget; "
                "--scratch DIR (scratch= in Python) keeps that copy on disk"
            )
    return replace(points, rows=rows)

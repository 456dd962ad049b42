"""Which search suits a problem, and how much work it gets. Nothing here depends on the ranks."""

from typing import NamedTuple

from spmd_kmeans.core.memory import given_budget
from spmd_kmeans.core.rows import Rows, is_wide
from spmd_kmeans.core.settings import Settings
from spmd_kmeans.geometry.cells import cell_capacity
from spmd_kmeans.sizes.chains import QUICK, THOROUGH, Care
from spmd_kmeans.sizes.limits import Limits
from spmd_kmeans.sizes.partition import CellShape

LARGEST_CHAINED_LIMIT = 24  # the work of a chain grows with the minimum size...
LARGEST_CHAINED_MEAN = 96  # ...and that of a move with the group's size
MOST_SMALL_GROUPS = 1024
MOST_LARGE_GROUPS = 64
FEWEST_LARGE_GROUPS = 24


class SizeEffort(NamedTuple):
    rounds: int  # at least, if there are several cells
    free_rounds: int  # the same for small groups of any number, where the first round does most
    trials: float  # at least, for each group in each round
    most_trials: float  # for each group in all
    allowance: float  # work, in rough microseconds, that a small problem may spend on more rounds and trials
    steps: int  # Lloyd's steps in a visit to large groups
    most_rounds: int
    priced_rounds: tuple[int, int]  # if no cluster broke the limits at the start; if all did


SIZE_EFFORTS = {
    "fast": SizeEffort(2, 1, 0.0, 2, 1e5, 4, 6, (4, 8)),
    "default": SizeEffort(4, 1, 0.2, 40, 2.6e6, 10, 40, (6, 44)),
    "best": SizeEffort(12, 8, 1.0, 300, 3e7, 30, 200, (24, 120)),
}
MOST_PLANNED_ROUNDS = 12


class Plan(NamedTuple):
    small: bool  # chains of moves; otherwise Lloyd's steps under quotas
    capacity: int  # the most rows in a visit
    shape: CellShape
    care: Care
    rounds: int
    trials: float  # for each group, over all rounds
    effort: SizeEffort


def plan_for(rows: Rows, n: int, limits: Limits, settings: Settings) -> Plan:
    """Local. `rows` gives only the width and the type."""
    dims, effort, min_size = rows.shape[1], SIZE_EFFORTS[settings.effort], limits.lower
    budget = given_budget(n, dims, settings)
    capacity, size = cell_capacity(rows, budget), n / settings.k if settings.k else min_size
    tight = size if limits.capped else min_size  # the size of a group that rows cannot freely join or leave
    small = tight <= LARGEST_CHAINED_LIMIT and size <= min(LARGEST_CHAINED_MEAN, capacity / 8)
    if small and not limits.capped:
        most_rows = min(capacity, int(MOST_SMALL_GROUPS * size))
        shape = CellShape(most_rows, 1, max(1, most_rows // min_size))
    else:  # the flow that meets a cap takes few groups at a time
        most_groups = min(MOST_LARGE_GROUPS, capacity // 8)
        shape = CellShape(capacity, min(FEWEST_LARGE_GROUPS, most_groups), most_groups)
    if small:
        round_work = n * tight * (dims + 10) / 20
        trial_work = round_work * size / 2
    else:
        round_work = n * effort.steps * (dims + 30) / 50
        trial_work = n * (dims + 30) / 2 + 1000 * n / size
    fewest = effort.free_rounds if small and settings.k is None else effort.rounds
    rounds = max(fewest, min(MOST_PLANNED_ROUNDS, effort.most_rounds, int(effort.allowance / round_work)))
    trials = max(effort.trials * rounds, min(effort.most_trials, effort.allowance / trial_work))
    if rounds == 1:
        return Plan(small, capacity, shape, QUICK, rounds, effort.trials / 5, effort)
    return Plan(small, capacity, shape, THOROUGH, rounds, trials, effort)


def suits_prices(rows: Rows, n: int, limits: Limits, settings: Settings) -> bool:
    """Local. Whether the rows are wide, too many for one cell, and in groups too large for chains."""
    plan = plan_for(rows, n, limits, settings)
    return is_wide(rows.shape[1]) and n > plan.capacity and not plan.small

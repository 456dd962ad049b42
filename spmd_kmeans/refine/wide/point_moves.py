"""Hartigan's moves, by many points at once: each weighs what leaving saves against what joining costs."""

from typing import NamedTuple

import numpy as np

from collectives.arrays import Array
from spmd_kmeans.geometry.cells import chunks
from spmd_kmeans.geometry.sums import Frame
from spmd_kmeans.kernels.integers import word_product
from spmd_kmeans.kernels.rows import bare_kernel, mix
from spmd_kmeans.refine.wide.clusters import Lists, Sums
from spmd_kmeans.refine.wide.updates import CenterUpdates
from spmd_kmeans.refine.wide.words import MASS, SCALE, SQUARE, WORD_LENGTH, Words, to_words

TASK_BYTES = 2**22


class Rule(NamedTuple):
    """How the points of one pass decide."""

    heat: float  # a move may cost up to this share more than it saves
    watched: float  # only points whose margin was below this share of their error take part; 0 for all
    seed: int


class Task(NamedTuple):
    """Some consecutive points. `first` is the id of the first."""

    rows: Array
    masses: Array
    lengths: Array
    lists: Array
    errors: Array
    margins: Array
    first: int


@bare_kernel
def _move(
    task: Task, awake: Array, frame: Frame, slots: Array, centers: Words, rule: Rule, row: Array
) -> None:
    width, lists = len(row), task.lists
    for at in range(len(awake)):
        i = awake[at]
        length, mass = task.lengths[i], np.float32(task.masses[i])
        to_words(task.rows, i, awake[min(at + 2, len(awake) - 1)], frame, task.lengths, length, row, 0)
        scale, error, stay = length * (np.float32(2) / WORD_LENGTH), np.float32(0), np.float32(0)
        best, join = 0, np.float32(np.inf)
        for place in range(lists.shape[1]):
            slot = slots[lists[i, place]]
            product = np.float32(word_product(row, 0, centers.values, slot * width, width))
            squared = (
                length * length + centers.terms[slot, SQUARE] - product * scale * centers.terms[slot, SCALE]
            )
            squared, held = max(squared, np.float32(0)), centers.terms[slot, MASS]
            if place == 0:
                error = squared
                if held > mass * np.float32(1.001):  # the last point never leaves
                    stay = squared * held / (held - mass)
                continue
            cost = squared * held / (held + mass)
            better = (cost < join) & (held > 0) & (lists[i, place] != lists[i, 0])
            best, join = (place, cost) if better else (best, join)
        lists[i, 1], lists[i, best or 1] = lists[i, best or 1], lists[i, 1]
        bits = mix(rule.seed + task.first + i)
        if join < stay * (1 + rule.heat * bits * 2.0**-63):
            lists[i, 0], lists[i, 1] = lists[i, 1], lists[i, 0]
            error, join = join, stay
        task.errors[i], task.margins[i] = error, join - error


def move_points(sums: Sums, lists: Lists, updates: CenterUpdates, centers: Words, rule: Rule) -> None:
    """Collective, mostly two rounds."""
    cloud, before = sums.cloud, lists.labels.copy()
    points, width = cloud.points, len(cloud.frame.origin)
    for run, slots, near in updates.fetch(centers):

        def move(part: slice, slots: Array = slots, near: Words = near) -> None:
            errors, margins = lists.errors[part], lists.margins[part]
            awake = (
                np.flatnonzero(margins <= rule.watched * errors) if rule.watched else np.arange(len(errors))
            )
            own = cloud.masses(part), cloud.lengths[part], lists.centers[part], errors, margins
            task = Task(points.rows[part], *own, points.blocks.first + part.start)
            _move(task, awake, cloud.frame, slots, near, rule, np.zeros(width, np.int16))

        cloud.machine.map(move, chunks(run, 1 + TASK_BYTES // (4 * width)))
    moved = np.flatnonzero(before != lists.labels).astype(np.int32)
    before = before[moved]
    sums.move(moved, before, lists.labels[moved])

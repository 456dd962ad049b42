"""Center moves: close the clusters that are cheap to lose, and split those that gain most."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from collectives import Ghosts, all_reduce, place
from collectives.arrays import Array
from collectives.selection import number, smallest
from spmd_kmeans.core.rows import at_hand
from spmd_kmeans.geometry.cells import chunks
from spmd_kmeans.geometry.fetch import Fetcher
from spmd_kmeans.geometry.sums import Frame
from spmd_kmeans.kernels.draws import random_bits, uniform
from spmd_kmeans.kernels.integers import word_product
from spmd_kmeans.kernels.rows import bare_kernel
from spmd_kmeans.refine.wide.board import Board
from spmd_kmeans.refine.wide.clusters import Lists, Sums
from spmd_kmeans.refine.wide.point_moves import TASK_BYTES
from spmd_kmeans.refine.wide.words import MASS, SCALE, WORD_LENGTH, Words, as_words, to_words

MOST_UNITS = 2.0**52  # sums of whole numbers are exact up to here
COST_UNIT = 2.0**-5  # far below any cost that counts, given the units of weight
STEPS = 2  # of 2-means, for a split
SHARED = 0.3  # a cluster stays if more than this share of it would go to clusters that close


class Appetite(NamedTuple):
    optimism: float  # a move is made if gain × optimism > loss
    tried: float  # the share of the clusters whose split is worked out
    seed: int


@bare_kernel
def _take_sides(
    rows: Array,
    picks: Array,
    lengths: Array,
    slots: Array,
    frame: Frame,
    planes: Words,
    row: Array,
    sides: Array,
) -> None:
    """Whether each picked row lies beyond its plane, whose offset stands in the place of the mass."""
    for j in range(len(picks)):
        to_words(rows, picks[j], picks[min(j + 2, len(picks) - 1)], frame, lengths, lengths[j], row, 0)
        product = word_product(row, 0, planes.values, slots[j] * len(row), len(row))
        sides[j] = (
            product * (lengths[j] / WORD_LENGTH) * planes.terms[slots[j], SCALE]
            > planes.terms[slots[j], MASS]
        )


def _split(sums: Sums, picks: Array, labels: Array, appetite: Appetite) -> tuple[Array, Array]:
    """Collective. Cut the clusters of the picked points in two: each one's gain, and the points' sides."""
    cloud, upper, means = sums.cloud, Sums(sums.cloud, sums.blocks), sums.means()
    width = means.shape[1]
    fetcher = Fetcher(cloud.machine, sums.blocks, labels[:, None], 2 * width)
    sides = random_bits(appetite.seed, cloud.points.blocks.first + picks) >> np.uint64(63) > 0
    before = np.zeros_like(sides)
    for step in range(STEPS + 1):
        changed = np.flatnonzero(sides != before)
        upper.add(picks[changed], labels[changed], np.where(sides[changed], 1, -1))
        is_cut = (upper.counts > 0) & (upper.counts < sums.counts)
        share = np.divide(upper.masses, sums.masses, out=np.full(len(means), 0.5), where=is_cut)
        pulls = upper.means()
        pulls -= means
        pulls[~is_cut] = 0
        squares = _row_products(pulls, pulls)
        if step == STEPS:
            break
        before = sides.copy()
        midway = _row_products(pulls, means) + squares * (1 - share / (1 - share)) / 2
        for run, slots, tables in fetcher.fetch(*as_words(pulls, midway)):
            planes = Words(*tables)

            def decide(part: slice, slots: Array = slots, planes: Words = planes) -> None:
                own, row = picks[part], np.zeros(width, np.int16)
                table, at = at_hand(cloud.points.rows, own)
                _take_sides(
                    table, at, cloud.lengths[own], slots[labels[part]], cloud.frame, planes, row, sides[part]
                )

            cloud.machine.map(decide, chunks(run, 1 + TASK_BYTES // (4 * width)))
    return sums.masses * squares * share / (1 - share), sides


def _row_products(a: Array, b: Array) -> Array:
    return (a * b).sum(axis=1).astype(np.float64)  # a sum that casts would depend on the number of rows


def move_centers(sums: Sums, lists: Lists, appetite: Appetite) -> None:
    """Collective. Each closed cluster's number goes to a half of a split one."""
    cloud, owners = sums.cloud, sums.blocks
    labels, heirs, parts = lists.labels.copy(), lists.centers[:, 1], chunks(len(lists.labels))
    plan = Ghosts(cloud.machine, owners, _distinct(lists.centers, owners.total), "cluster costs")
    board = Board(cloud.machine, owners, plan)
    machine, blocks = board.machine, board.blocks
    slot_of = np.zeros(blocks.total, np.int32)
    slot_of[plan.ids] = np.arange(len(plan.ids))
    own = slot_of[labels]

    def totals(*terms: Callable[[slice], Array]) -> Array:
        """Sums of mass × term. They are whole and not negative, so each is either exact or above the cap."""
        local = np.zeros((len(terms), len(plan.ids)))
        for part in parts:  # whole columns of temporaries would be the peak of a fit's memory
            masses, clusters = cloud.masses(part), own[part].astype(np.int64)
            for column, term in zip(local, terms, strict=True):
                np.add.at(column, clusters, np.rint(np.clip(masses * term(part), 0, MOST_UNITS)))
        return plan.push(local.T, np.zeros((owners.n_local, len(terms)))).clip(max=MOST_UNITS).T

    def in_units(costs: Array) -> Callable[[slice], Array]:
        return lambda part: costs[part].astype(np.float64) / COST_UNIT

    costs = totals(in_units(lists.errors), in_units(lists.margins)) * COST_UNIT
    errors, losses, counts, masses = board.post(*costs, sums.counts, sums.masses)
    worries = errors * (0.5 + uniform(appetite.seed, blocks.ids))
    tried = smallest(machine, -worries, 1 + int(appetite.tried * blocks.total), counts > 1)
    is_tried, held = board.read(np.stack([tried, masses], axis=1)).T
    picks = np.flatnonzero((is_tried > 0)[own])
    gains, sides = _split(sums, picks, labels[picks], appetite)

    # A far point is often best off alone, which 2-means from an even cut does not find.
    def alone(part: slice) -> Array:
        mass, whole = cloud.masses(part), held[own[part]]
        return mass * lists.errors[part] * (whole / np.maximum(whole - mass, 1)) * (whole > mass)

    farthest = np.zeros(len(plan.ids))
    for part in parts:
        np.maximum.at(farthest, own[part], alone(part))
    gains, farthest = board.post(gains, plan.push(farthest, np.zeros(owners.n_local), np.maximum))
    farthest[farthest <= gains] = 0
    gains = np.maximum(gains, farthest)

    # With all offers in one order, as many losses lie below place k as gains lie above it.
    offers = np.stack([losses, np.where(gains > 0, gains * appetite.optimism, -1)], axis=1)
    closing = smallest(machine, offers.reshape(-1), blocks.total)[::2] | (counts == 0)
    ranks = board.read(np.where(closing, losses * (1 + 1e-6 * uniform(appetite.seed, blocks.ids)), np.inf))
    (threatened,) = board.post(*totals(lambda part: ranks[slot_of[heirs[part]]] <= ranks[own[part]]))
    closing &= threatened <= SHARED * masses
    splitting = smallest(machine, -gains, int(all_reduce(machine, closing.sum())), (gains > 0) & ~closing)
    _, pairs = number(machine, splitting)
    if not pairs.total:
        return
    closing = smallest(machine, losses, pairs.total, closing)
    (freed,) = place(machine, pairs, number(machine, closing)[0][closing], blocks.ids[closing])
    fates = np.stack([np.where(closing, -2.0, -1.0), farthest], axis=1)
    fates[splitting, 0] = freed
    fate, lone = board.read(fates).T

    leaving = np.zeros(len(labels), bool)
    leaving[picks] = sides
    for part in parts:
        leaving[part] = np.where(lone[own[part]] > 0, alone(part) == lone[own[part]], leaving[part])
    is_closed = np.zeros(blocks.total, bool)
    is_closed[plan.ids[fate == -2]] = True
    orphans = np.flatnonzero(is_closed[labels])
    options = lists.centers[orphans]
    lists.centers[orphans, 0] = options[np.arange(len(orphans)), np.argmin(is_closed[options], axis=1)]
    lists.centers[orphans, 1] = lists.centers[orphans, 0]
    parted = np.flatnonzero((fate >= 0)[own])
    halves = np.stack([labels[parted], fate[own[parted]].astype(np.int32)], axis=1)
    lists.centers[parted, :2] = np.where(leaving[parted, None], halves[:, ::-1], halves)
    moved = np.flatnonzero(labels != lists.labels)
    sums.move(moved, labels[moved], lists.labels[moved])


def _distinct(ids: Array, total: int) -> Array:
    present = np.zeros(total, bool)
    for part in chunks(len(ids)):
        present[ids[part]] = True
    return np.flatnonzero(present)

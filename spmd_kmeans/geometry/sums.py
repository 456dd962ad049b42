"""Sums of rows by cluster, in whole numbers, so that no order and no rank count can change them."""

from typing import Any, NamedTuple

import numpy as np

from collectives import Blocks, Machine, Route, all_reduce
from collectives.arrays import Array, stable_order
from spmd_kmeans.core.rows import Rows, at_hand
from spmd_kmeans.geometry.cells import chunks
from spmd_kmeans.geometry.fetch import SMALL_TABLE
from spmd_kmeans.kernels.integers import store_whole
from spmd_kmeans.kernels.jit import kernel
from spmd_kmeans.kernels.rows import bare_kernel, inlined, largest_lane, look_ahead
from spmd_kmeans.kernels.simd import LANES, convert, larger, load, load_first, repeat, rounded, store

DIGIT = 2.0**15  # a sum travels as digits in this base, and most need only one
TASK_BYTES = 2**22


class Frame(NamedTuple):
    """Coordinates (row - origin) × unit, in which a typical center has about length 1."""

    origin: Array  # padded, in the rows' float type
    unit: float  # a power of two


class Terms(NamedTuple):
    """Term j adds rows[picks[j]] × factors[j], rounded, to the sum of clusters[j]."""

    picks: Array
    clusters: Array
    factors: Array


@inlined
def in_frame(like: Array, rows: Array, i: int, column: int, frame: Frame) -> Any:
    """16 columns of a row in the frame, in the float type of `like`."""
    d = rows.shape[1]
    row, origin = load_first(rows, i * d + column, d - column), load(frame.origin, column)
    if like.itemsize == 8:
        return (convert(like, row) - convert(like, origin)) * repeat(like, frame.unit)
    return convert(like, (row - convert(rows, origin)) * repeat(rows, frame.unit))


def add_rows(
    machine: Machine, rows: Rows, frame: Frame, terms: Terms, blocks: Blocks, sums: Array, tallies: Array
) -> None:
    """Collective, mostly one round. Add to the owners' padded sums, and to their tallies.

    A cluster's tallies are the sum of its terms' factors, and of their signs. All stay below 2⁵³.
    """
    width = sums.shape[1]
    order = stable_order(terms.clusters, blocks.total)
    room, n_batches = max(1, min(machine.budget // 32, SMALL_TABLE) // (4 * width)), 1
    cuts = np.array([0, len(order)])
    if blocks.total > room:
        counts = np.bincount(terms.clusters)
        cuts = np.append(np.append(0, np.cumsum(counts[counts > 0]))[:-1:room], len(order))
        n_batches = int(all_reduce(machine, len(cuts) - 1, np.maximum))
        cuts = np.pad(cuts, (0, n_batches + 1 - len(cuts)), "edge")

    def add_up(task: slice) -> tuple[Array, Array, Array]:
        picks, clusters, factors = (column.take(order[task]) for column in terms)
        table, picks = at_hand(rows, picks)
        return _digits(table, picks.astype(np.int64), clusters.astype(np.int64), factors, frame)

    for batch in range(n_batches):
        tasks = chunks(slice(cuts[batch], cuts[batch + 1]), 1 + TASK_BYTES // (4 * width))
        parts = machine.map(add_up, tasks or [slice(0, 0)])
        clusters, notes, digits = (np.concatenate(column) for column in zip(*parts, strict=True))
        del parts
        clusters, notes, digits = Route(machine, blocks.owner(clusters), "sums").send(clusters, notes, digits)
        _absorb(clusters - blocks.first, notes, digits, sums, tallies)


@kernel
def _digits(rows: Array, picks: Array, clusters: Array, factors: Array, frame: Frame) -> tuple[Array, ...]:
    """Each run of equal clusters as records: the cluster, its tallies and the digits' value, and digits."""
    width, room, n = len(frame.origin), 0, 0
    for j in range(len(picks)):
        room += 4 * (j == 0 or clusters[j] != clusters[j - 1])
    ids, notes, digits = np.empty(room, np.int64), np.empty((room, 3)), np.empty((room, width), np.int16)
    sums, like = np.zeros(width), np.empty(1, np.float32)
    mass = count = 0.0
    for j in range(len(picks)):
        _add_row(rows, picks, j, factors[j], frame, sums)
        mass, count = mass + factors[j], count + np.sign(factors[j])
        value, more = 1.0, j + 1 == len(picks) or clusters[j + 1] != clusters[j]
        while more:
            ids[n], notes[n, 0], notes[n, 1], notes[n, 2] = clusters[j], mass, count, value
            more = _take_digits(sums, digits, n, like)
            n, value, mass, count = n + 1, value * DIGIT, 0.0, 0.0
    return ids[:n], notes[:n], digits[:n]


@inlined
def _add_row(rows: Array, picks: Array, j: int, factor: float, frame: Frame, sums: Array) -> None:
    look_ahead(rows, picks, j)
    for c in range(0, len(sums), LANES):
        store(
            sums, c, load(sums, c) + rounded(in_frame(sums, rows, picks[j], c, frame) * repeat(sums, factor))
        )


@inlined
def _take_digits(sums: Array, digits: Array, n: int, like: Array) -> bool:
    """Move the lowest digits out of the sums, and tell whether more are left."""
    zero = sizes = repeat(sums, 0)
    for c in range(0, len(sums), LANES):
        sizes = larger(sizes, larger(load(sums, c), zero - load(sums, c)))
    more = largest_lane(sizes) >= DIGIT
    for c in range(0, len(sums), LANES):
        rest = rounded(load(sums, c) * repeat(sums, more / DIGIT))
        store_whole(digits, n * len(sums) + c, convert(like, load(sums, c) - rest * repeat(sums, DIGIT)))
        store(sums, c, rest)
    return more


@bare_kernel
def _absorb(clusters: Array, notes: Array, digits: Array, sums: Array, tallies: Array) -> None:
    for j in range(len(clusters)):
        tallies[clusters[j], 0] += notes[j, 0]
        tallies[clusters[j], 1] += notes[j, 1]
        own, added, value = sums[clusters[j]], digits[j], notes[j, 2]
        for c in range(len(own)):
            own[c] += added[c] * value

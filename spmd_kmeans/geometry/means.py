"""Means of labelled points, and distances to them, with the centers sharded."""

import numpy as np

from collectives import Blocks, Machine, Route, all_reduce
from collectives.arrays import Array
from spmd_kmeans.core.records import Clustering, Points
from spmd_kmeans.core.rows import Rows
from spmd_kmeans.geometry.cells import chunks, spans
from spmd_kmeans.geometry.fetch import Fetcher
from spmd_kmeans.kernels.jit import kernel
from spmd_kmeans.kernels.rows import add_gap, bare_kernel, distance, mix, padded_width, set_row


@kernel
def group_means(rows: Array, weights: Array, groups: Array, n_groups: int) -> tuple[Array, Array]:
    """Each group's float64 mean and weight; zeros for an empty group.

    Sums run from a group's first row, so equal values give exactly that value, however large it is.
    """
    d = rows.shape[1]
    origins, sums = np.zeros((n_groups, padded_width(d)), rows.dtype), np.zeros((n_groups, padded_width(d)))
    means, totals = np.zeros((n_groups, d)), np.zeros(n_groups)
    for i in range(len(rows)):
        group = groups[i]
        if totals[group] == 0:
            set_row(origins, group, rows, i)
        add_gap(sums, group, weights[i], rows, i, origins, group)
        totals[group] += weights[i]
    for group in range(n_groups):
        if totals[group] > 0:
            for c in range(d):
                means[group, c] = origins[group, c] + sums[group, c] / totals[group]
    return means, totals


@kernel
def _number_densely(labels: Array) -> tuple[Array, Array]:
    """The distinct labels in order of appearance, and each label's place among them."""
    size = 4
    while size < 2 * len(labels):
        size *= 2
    table = np.zeros(size, np.int32)
    distinct, places = np.empty_like(labels), np.empty_like(labels)
    count = 0
    for i in range(len(labels)):
        at = mix(labels[i]) & (size - 1)
        while table[at] and distinct[table[at] - 1] != labels[i]:
            at = (at + 1) & (size - 1)
        if not table[at]:
            distinct[count] = labels[i]
            count += 1
            table[at] = count
        places[i] = table[at] - 1
    return distinct[:count], places


def cluster_means(machine: Machine, points: Points, labels: Array, blocks: Blocks) -> tuple[Array, Array]:
    """Collective. The mean and weight of each cluster that this rank owns; zeros for an empty one.

    Owners combine the cells' partial means in cell order, so the rank count cannot change a bit.
    """
    d = points.rows.shape[1]
    cells = spans(points.cell_starts)
    numbered = machine.map(lambda cell: _number_densely(labels[cell]), cells)
    clusters = np.concatenate([labels[:0], *(distinct for distinct, _ in numbered)])
    route = Route(machine, blocks.owner(clusters), "partial means")
    arrived = route.send(clusters)[0] - blocks.first
    most = int(all_reduce(machine, max(len(clusters), len(arrived), 1), np.maximum))
    means, totals = np.empty((blocks.n_local, d)), np.zeros(blocks.n_local)
    for columns in chunks(d, max(1, min(machine.budget // 128, 2**26) // (8 * most))):

        def average(index: int, columns: slice = columns) -> tuple[Array, Array]:
            cell, (distinct, places) = cells[index], numbered[index]
            rows = np.ascontiguousarray(points.rows[cell][:, columns])
            return group_means(rows, points.weights[cell], places, len(distinct))

        parts = [
            (np.zeros((0, columns.stop - columns.start)), np.zeros(0)),
            *machine.map(average, range(len(cells))),
        ]
        partial, weights = route.send(*(np.concatenate(column) for column in zip(*parts, strict=True)))
        means[:, columns], totals = group_means(partial, weights, arrived, blocks.n_local)
    return means, totals


@bare_kernel
def paired_distances(rows: Array, targets: Array, chosen: Array, out: Array) -> None:
    for i in range(len(rows)):
        out[i] = distance(rows, i, targets, chosen[i])


@bare_kernel
def _measure_lists(rows: Array, lists: Array, slots: Array, centers: Array, out: Array) -> None:
    for i in range(len(rows)):
        for place in range(lists.shape[1]):
            center = lists[i, place]
            squared = distance(rows, i, centers, slots[center])
            while place and (out[i, place - 1], lists[i, place - 1]) > (squared, center):
                out[i, place], lists[i, place] = out[i, place - 1], lists[i, place - 1]
                place -= 1
            out[i, place], lists[i, place] = squared, center


def list_distances(machine: Machine, rows: Rows, centers: Array, blocks: Blocks, lists: Array) -> Array:
    """Collective. Sort each row's int32 list of centers, nearest first; returns the squared distances."""
    distances = np.empty(lists.shape)
    for run, slots, (table,) in Fetcher(machine, blocks, lists, 8 * rows.shape[1]).fetch(centers):

        def measure(part: slice, slots: Array = slots, table: Array = table) -> None:
            _measure_lists(rows[part], lists[part], slots, table, distances[part])

        machine.map(measure, chunks(run, 1 + 2**19 // rows.shape[1]))
    return distances


def own_distances(machine: Machine, rows: Rows, clustering: Clustering) -> Array:
    """Collective. The float64 squared distance from each row to the center that it is labelled with."""
    lists = clustering.labels.astype(np.int32)[:, None]
    return list_distances(machine, rows, clustering.centers, clustering.blocks, lists).reshape(-1)

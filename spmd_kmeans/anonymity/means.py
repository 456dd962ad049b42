"""Group rows by their z-scores, and work out each group's mean in the rows' own units."""

import time
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from collectives import Blocks, Ghosts, Machine, all_reduce, exact_sum, place
from collectives.arrays import Array
from spmd_kmeans import pipeline
from spmd_kmeans.anonymity.combinations import KEY_WORDS, count_combinations
from spmd_kmeans.anonymity.strata import Strata
from spmd_kmeans.core.memory import MemoryMeter
from spmd_kmeans.core.records import Points
from spmd_kmeans.core.report import phase_figures, total_figures
from spmd_kmeans.core.settings import Settings
from spmd_kmeans.files.scaling import Scaling, column_scaling
from spmd_kmeans.geometry.cells import cell_capacity, chunks
from spmd_kmeans.geometry.means import cluster_means
from spmd_kmeans.prepare.validation import agree_on_settings, as_table
from spmd_kmeans.runtime.progress import Progress, no_progress
from spmd_kmeans.sizes.aggregation import Microaggregation

LARGEST_EXPONENT = 900  # sums of values beyond 2**900 could overflow


def aggregate(
    machine: Machine,
    rows: Array,
    settings: Settings,
    progress: Progress = no_progress,
    strata: Mapping[str, Any] | None = None,
) -> Microaggregation:
    """Collective. Replace each of all ranks' rows by the mean of at least `settings.min_size` rows.

    `strata` maps names to columns with a value for each of this rank's rows. A group's rows agree in them.
    """
    started = time.perf_counter()
    with machine.failing_together():
        agree_on_settings(machine, settings, f"strata={list(strata or ())}")
        assert settings.min_size is not None
        rows, largest = as_table(machine, rows, "rows")
        meter, scaling = MemoryMeter(machine, rows), column_scaling(machine, rows)
        layers = Strata(machine, strata, len(rows), settings.min_size) if strata else None
        with machine.holding(rows, what="its rows in their own units"):
            labels, blocks, report = _group(machine, scaling.apply(rows), settings, progress, layers)
        progress("means", 0, 1)
        exponent = max(0, int(np.frexp(largest)[1]) - LARGEST_EXPONENT)
        scaled = np.ldexp(rows, -exponent) if exponent else rows
        means = _means(machine, scaled, labels, blocks, cell_capacity(rows, settings.memory))
        means = np.ldexp(means, exponent) + 0.0  # no negative zeros
        plan = Ghosts(machine, blocks, labels, "group means")
        sizes = plan.push(np.bincount(plan.slots, minlength=len(plan.ids)), np.zeros(len(means), np.int64))
        values = plan.pull(means).take(plan.slots, axis=0)
        keys = np.zeros((len(means), KEY_WORDS if layers else 0), np.int64)
        if layers:
            members = np.unique(plan.slots, return_index=True)[1]
            plan.push(layers.keys[members], keys, np.bitwise_or)
        groups, smallest, _ = count_combinations(machine, means, keys, sizes, settings.min_size)
        cost, loss = _cost_and_loss(machine, rows, values, scaling)
        report = {"cost": cost} | report | total_figures(machine, meter, started)
    figures = {"information_loss": loss, "groups": groups, "smallest_group": smallest}
    return Microaggregation(values, labels, loss, groups, smallest, figures | report)


def _group(
    machine: Machine, scores: Array, settings: Settings, progress: Progress, strata: Strata | None
) -> tuple[Array, Blocks, dict[str, Any]]:
    """Collective. Each row's group, the groups' owners, and the report so far."""
    if strata is None:
        result = pipeline.fit(machine, scores, settings, progress=progress)
        return result.labels, result.blocks, result.report
    labels, blocks = strata.group(scores, settings, progress)
    shape = {"n": int(all_reduce(machine, len(scores))), "d": scores.shape[1], "k": blocks.total}
    phases = phase_figures(machine)
    facts = {"n_strata": strata.count, "labels_exact": False, "ranks": machine.size, "phases": phases}
    return labels, blocks, asdict(settings) | shape | facts


def _means(machine: Machine, rows: Array, labels: Array, groups: Blocks, run: int) -> Array:
    """Collective. Rows are added up in runs that no rank boundary cuts, so the rank count changes no bit."""
    given = Blocks.of(machine, len(rows))
    blocks = Blocks(np.minimum(-(-given.starts // run) * run, given.total), machine.rank)
    rows, labels = place(machine, blocks, given.ids, rows, labels, step="whole runs")
    starts = np.append(np.arange(0, len(rows), run), len(rows))
    return cluster_means(machine, Points(rows, np.ones(len(rows)), blocks, starts), labels, groups)[0]


def _cost_and_loss(machine: Machine, rows: Array, values: Array, scaling: Scaling) -> tuple[float, float]:
    """Collective. SSE, and 100·SSE/SST, on z-scores; 0 if all rows are equal."""
    within, total = np.empty(len(rows)), np.empty(len(rows))
    for chunk in chunks(len(rows), 1 + 2**15 // rows.shape[1]):
        scores = scaling.apply(rows[chunk].astype(np.float64))
        within[chunk] = np.square(scores - scaling.apply(values[chunk])).sum(axis=1)
        total[chunk] = np.square(scores).sum(axis=1)
    cost, spread = exact_sum(machine, within), exact_sum(machine, total)
    return cost, 100 * cost / spread if spread else 0.0

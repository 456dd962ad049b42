"""What `spmd-kmeans predict` does: open a result, label the input a batch at a time, write."""

import argparse
import time
from contextlib import ExitStack
from dataclasses import replace

import numpy as np

from collectives import Blocks, InputError, Machine, all_reduce
from collectives.arrays import Array, scramble
from spmd_kmeans import pipeline
from spmd_kmeans.cli.inputs import input_files, names_columns, read_like
from spmd_kmeans.cli.messages import predict_summary
from spmd_kmeans.cli.space import Space, true_own_distances
from spmd_kmeans.core.memory import MemoryMeter
from spmd_kmeans.core.records import Clustering
from spmd_kmeans.core.report import phase_figures, total_figures
from spmd_kmeans.core.rows import batches, lazy
from spmd_kmeans.core.scratch import allocate
from spmd_kmeans.files.outcome import Outcome, passing
from spmd_kmeans.files.output import staging
from spmd_kmeans.files.results import check_result_folder, result_files, write_result
from spmd_kmeans.files.stored import open_result
from spmd_kmeans.prepare.globe import true_distances
from spmd_kmeans.runtime.progress import Progress, say, show_notes, shown_progress

INHERITED = ("d", "k", "metric", "missing", "columns", "fill", "scaling")
FOUND_BYTES = 24  # a row's label, distance and cost
SAMPLE_ROWS = 2_000
SMALLEST_SQUARE = 1e-290  # a smaller one may have lost digits


def predict_files(machine: Machine, args: argparse.Namespace) -> None:
    """Collective. The whole command."""
    started, meter = time.perf_counter(), MemoryMeter(machine)
    stored = open_result(machine, args.result)
    centers = Space.of_result(stored).centers_of(machine, stored)
    if args.output.exists() and args.output.samefile(args.result):
        raise InputError(f"the new labels would replace the fit in {args.result}; choose another -o")
    sources, assignment = input_files(args), args.assignment or "exact"
    check_result_folder(machine, args.output, sources, result_files(None))

    with shown_progress(machine, args.quiet) as progress, ExitStack() as cleanup:
        progress("read", 0, 1)
        with machine.phase("read"):
            dataset, space = read_like(machine, args, stored, stream=True)
            show_notes(machine, [*dataset.notes, *space.notes(dataset)])
            files = result_files(dataset, names_columns(args))
            if dataset.is_table:
                check_result_folder(machine, args.output, sources, files)

        with machine.phase("label"):
            n_local, folder = len(dataset.rows), None
            if FOUND_BYTES * int(all_reduce(machine, n_local, np.maximum)) > machine.budget // 8:
                folder = str(cleanup.enter_context(staging(machine, args.output, "labels")))
            with machine.failing_together():
                found = [allocate(folder, (n_local,), dtype) for dtype in (np.int64, np.float64, np.float64)]
                named = replace(dataset, columns=stored.report.get("columns", dataset.columns))
                outcome = Outcome(named, stored.centers, *found)
                agreement = _label(machine, outcome, space, centers, assignment, progress)

        progress("write", 0, 1)
        report = {
            "command": "predict",
            "n": int(all_reduce(machine, n_local, step="rows")),
            "cost": outcome.cost(machine),
            "assignment": assignment,
            "labels_exact": assignment == "exact",
            **({} if agreement is None else {"label_agreement": agreement}),
            "ranks": machine.size,
            **total_figures(machine, meter, started),
            "phases": phase_figures(machine),
            "inputs": [str(path) for path in args.inputs],
            "standardize": stored.scaling is not None,
            **{key: stored.report[key] for key in INHERITED if key in stored.report},
        }
        show_notes(machine, write_result(machine, args.output, files, outcome, report))

    if not args.quiet:
        say(machine, predict_summary(report, time.perf_counter() - started, files, args.output))


def _label(
    machine: Machine, outcome: Outcome, space: Space, centers: Array, assignment: str, progress: Progress
) -> float | None:
    """Collective. Fill in the outcome. For approximate labels, return the share of a sample that is right."""
    dataset, metric = outcome.dataset, space.metric
    first, blocks = Blocks.of(machine, dataset.n_input).first, Blocks.of(machine, len(dataset.rows))
    parts, one_in = batches(machine, dataset.rows), np.uint64(max(1, blocks.total // SAMPLE_ROWS))
    targets = (passing(array, parts) for array in (outcome.labels, outcome.distances, outcome.costs))
    owners = Blocks.of(machine, len(centers))
    n_right = n_drawn = 0
    for index, (part, labels, distances, costs) in enumerate(zip(parts, *targets, strict=True)):
        progress("label", index, len(parts))
        rows = space.enter(lazy(dataset.rows)[part])
        space.check(machine, rows, dataset, first, part.start)
        labels[:], costs[:] = pipeline.assign(machine, rows, centers, metric, assignment)
        distances[:] = true_distances(costs, metric)
        lost = np.flatnonzero((costs < SMALLEST_SQUARE) | np.isinf(costs))
        if metric == "euclidean" and all_reduce(machine, len(lost)):
            clustering = Clustering(centers, owners, labels[lost])
            distances[lost] = true_own_distances(machine, rows[lost], clustering, metric)
        if assignment == "approximate":
            drawn = np.flatnonzero(scramble(blocks.first + np.arange(part.start, part.stop)) % one_in == 0)
            if count := int(all_reduce(machine, len(drawn))):
                nearest, _ = pipeline.assign(machine, rows[drawn], centers, metric)
                n_right, n_drawn = n_right + int((nearest == labels[drawn]).sum()), n_drawn + count
    return int(all_reduce(machine, n_right)) / n_drawn if n_drawn else None

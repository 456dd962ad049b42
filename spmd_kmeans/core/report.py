"""The report of a fit."""

import time
from dataclasses import asdict
from typing import Any

import numpy as np

from collectives import Machine, all_reduce
from spmd_kmeans.core.job import Job
from spmd_kmeans.core.memory import MemoryMeter
from spmd_kmeans.core.records import Clustering
from spmd_kmeans.core.settings import Settings


def build_report(job: Job, n: int, settings: Settings, clustering: Clustering, cost: float) -> dict[str, Any]:
    """Collective. The settings as the user gave them, the result's figures, and each phase's."""
    return {
        **asdict(settings),
        "n": n,
        "d": clustering.centers.shape[1],
        "k": clustering.blocks.total,
        "cost": cost,
        **job.findings.entries(),
        "ranks": job.machine.size,
        "phases": phase_figures(job.machine),
    }


def phase_figures(machine: Machine) -> list[dict[str, Any]]:
    """Collective. Each phase so far, with the most seconds and bytes of any rank."""
    phases = machine.ledger.phases
    seconds = all_reduce(machine, [phase.seconds for phase in phases], np.maximum).tolist()
    sent = all_reduce(machine, [phase.bytes_sent for phase in phases], np.maximum).tolist()
    return [
        {"name": phase.name, "seconds": seconds[i], "rounds": phase.rounds, "bytes_sent": sent[i]}
        for i, phase in enumerate(phases)
    ]


def total_figures(machine: Machine, meter: MemoryMeter, started: float) -> dict[str, Any]:
    """Collective. What the whole run took. `started` is a reading of `time.perf_counter`."""
    return {
        "peak_rank_bytes": meter.peak(),
        "rounds": machine.ledger.rounds,
        "seconds": float(all_reduce(machine, time.perf_counter() - started, np.maximum)),
    }

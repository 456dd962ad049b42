"""The records that phases hand to each other."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from collectives import Blocks
from collectives.arrays import Array


@dataclass(frozen=True)
class Points:
    """This rank's share of a weighted point set.

    The global order, and so each point's id in `blocks`, depends on the data and the seed alone. The
    points stand in cells, which no rank boundary cuts.
    """

    rows: Array  # (n_local, d) float32 or float64; LazyRows where `reads_by_slices` allows
    weights: Array  # (n_local,) float64, positive
    blocks: Blocks
    cell_starts: Array  # (n_cells + 1,) local offsets


@dataclass(frozen=True)
class Clustering:
    """Sharded centers, and a center for each of this rank's points."""

    centers: Array  # (k_local, d) float64; rank r owns block r of `blocks`
    blocks: Blocks
    labels: Array  # (n_local,) int64


@dataclass(frozen=True)
class Labelled:
    """A clustering of points, with each one's squared distance to its center and the exact total."""

    clustering: Clustering
    distances: Array
    cost: float


@dataclass(frozen=True)
class Result:
    """This rank's part of a finished fit. The report and the notes are the same on every rank."""

    centers: Array  # (k_local, d) float64, in the units of the rows given
    blocks: Blocks
    labels: Array  # int64, one for each row that this rank gave
    distances: Array  # float64, not squared, from each of those rows to its center
    report: dict[str, Any]
    notes: list[str] = field(default_factory=list)  # warnings for the user


class Checkpoints(Protocol):
    """Where a fit keeps its state. Each array is sharded by rows, in rank order."""

    def offer(self, stage: dict[str, Any], arrays: dict[str, Array]) -> None:
        """Collective. Save this state if a checkpoint is due. `stage` is JSON, the same on every rank."""

    def latest(self) -> tuple[dict[str, Any], dict[str, Array]] | None:
        """Collective. The last saved state, each array in `Blocks.even` shares, or None."""

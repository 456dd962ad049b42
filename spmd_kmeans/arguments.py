"""From what a Python caller passes to what the pipeline takes."""

import os
import warnings
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any

import numpy as np
from scipy.sparse import issparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array

from collectives import Blocks, InputError, Machine, all_reduce, broadcast
from collectives.arrays import Array
from spmd_kmeans.core.settings import Settings
from spmd_kmeans.core.units import parse_size
from spmd_kmeans.files.columns import find_places

SEEDING_NAMES = ("auto", "k-means++", "random")  # all mean the paper's seeding


@contextmanager
def checked_together(machine: Machine) -> Iterator[None]:
    """Collective. What scikit-learn's checks refuse on one rank is bad input on all of them."""
    with machine.failing_together():
        try:
            yield
        except (TypeError, ValueError) as error:
            if machine.size == 1 or isinstance(error, InputError):
                raise
            raise InputError(f"rank {machine.rank}: {error}") from error


def as_numbers(points: Any) -> Any:
    """Local. Lists as arrays, and Decimals or strings of digits as floats. Numeric input is never copied."""
    if issparse(points):
        raise InputError(
            "sparse input is not supported; pass X.toarray(), or reduce the columns first with TruncatedSVD"
        )
    if isinstance(points, list | tuple):
        points = np.asarray(points)
    return (
        points.astype(np.float64)
        if isinstance(points, np.ndarray) and points.dtype.kind in "OSUT"
        else points
    )


def array_rules(machine: Machine) -> dict[str, Any]:
    """Local. The options for scikit-learn's array check. The pipeline finds NaN itself, and names the row."""
    return {"dtype": "numeric", "ensure_all_finite": False, "ensure_min_samples": int(machine.size == 1)}


def column_names(table: Any) -> list[str]:
    return [str(name) for name in getattr(table, "column_names", getattr(table, "columns", ()))]


def longitude_first(table: Any, metric: str, otherwise: bool = False) -> bool:
    """Local. Whether the column names put a place's longitude first; `otherwise` if they do not tell."""
    names = column_names(table)
    places = find_places(names) if metric == "haversine" and len(names) == 2 else None
    return otherwise if places is None else places == (1, 0)


def swapped(rows: Array, swap: bool) -> Array:
    """Local. The pipeline takes and gives places with the latitude first."""
    return np.ascontiguousarray(rows[:, ::-1]) if swap else rows


def split_strata(points: Any, strata: Any) -> tuple[Any, dict[str, Any] | None]:
    """Local. The columns to aggregate, and the strata by name. `strata` names columns, or holds labels."""
    if strata is None:
        return points, None
    names = [strata] if np.isscalar(strata) else strata
    if isinstance(names, list | tuple) and all(map(np.isscalar, names)):
        columns = list(getattr(points, "columns", ()))
        unknown = [name for name in names if name not in columns]
        if columns and not unknown and len(set(names)) == len(names):
            return points[[name for name in columns if name not in names]], {str(n): points[n] for n in names}
        if unknown and len(names) != len(points):
            raise InputError(
                f"strata must name columns of a data frame, or label each of the {len(points):,} rows; "
                f"it has {len(names):,} entries, and {unknown[0]!r} is no column"
            )
    if names := column_names(strata):
        keys = getattr(strata, "column_names", strata.columns)
        return points, {name: strata[key] for name, key in zip(names, keys, strict=True)}
    if np.ndim(strata) == 2:
        return points, {f"column {i}": labels for i, labels in enumerate(np.asarray(strata).T)}
    return points, {"stratum": strata}


def as_weights(sample_weight: Any, n_rows: int) -> Array | None:
    """Local. One float64 weight a row, from an array or one number."""
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        return np.full(n_rows, sample_weight, np.float64)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, ensure_all_finite=False, ensure_min_samples=0
    )
    if weights.shape != (n_rows,):
        raise InputError(f"sample_weight has shape {weights.shape}, but there are {n_rows:,} rows")
    return weights


def as_seed(machine: Machine, random_state: Any) -> int:
    """Collective. None is seed 0, and a generator gives rank 0's next draw."""
    if isinstance(random_state, np.random.RandomState | np.random.Generator):
        draw = np.frombuffer(random_state.bytes(4), "<u4")
        return int(broadcast(machine, draw, step="seed")[0])
    if random_state is not None and not isinstance(random_state, Integral):
        raise InputError(f"random_state must be None, a whole number or a generator; got {random_state!r}")
    return int(random_state or 0)


def as_start(machine: Machine, init: Any, rows: Array, settings: Settings, swap: bool) -> Array | None:
    """Collective. This rank's shard of the given centers. The ranks may each give all of them, or a shard.

    `swap` tells that `rows` have the longitude first, as then do centers whose columns have no names.
    """
    if isinstance(init, str):
        if init not in SEEDING_NAMES:
            raise InputError(f"init must be centers or one of {', '.join(SEEDING_NAMES)}; got {init!r}")
        return None
    with checked_together(machine):
        if callable(init):
            if machine.size > 1:
                raise InputError("an init function sees only one rank's rows; pass centers instead")
            init = init(rows, settings.k, random_state=np.random.RandomState(settings.seed % 2**32))
        centers = check_array(init, dtype=np.float64, ensure_min_samples=0, input_name="init")
    centers = swapped(centers, longitude_first(init, settings.metric, swap))
    are_shards = all_reduce(machine, int(len(centers) != settings.k), step="kind of start")
    return centers if are_shards else even_share(machine, centers)


def even_share(machine: Machine, centers: Array) -> Array:
    """Local. This rank's block of centers that every rank has."""
    blocks = Blocks.even(machine, len(centers))
    return centers[blocks.first : blocks.first + blocks.n_local]


def as_bytes(memory: int | str | None) -> int | None:
    return parse_size(memory) if isinstance(memory, str) else memory


def as_folder(path: Any) -> Any:
    return os.fspath(path) if isinstance(path, os.PathLike) else path


def refuse_unlike_names(machine: Machine, names: Iterable[str]) -> None:
    """Collective. Data frames must have their columns in the same order on all ranks that name them."""
    text = "\0".join(names)
    digest = zlib.crc32(text.encode(errors="replace"))
    bounds = [digest, -digest] if text else [-1, -(2**32)]
    highest, minus_lowest = all_reduce(machine, bounds, np.maximum, "column names")
    if highest > -minus_lowest:
        raise InputError("the ranks' data frames differ in the names or the order of their columns")


def warn(notes: Iterable[str]) -> None:
    for note in notes:
        warnings.warn(note, ConvergenceWarning, stacklevel=3)

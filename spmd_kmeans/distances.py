"""The table of distances from rows to all centers, for `KMeans.transform`. No fit builds one."""

import numpy as np

from collectives import InputError
from collectives.arrays import Array
from spmd_kmeans.geometry.cells import chunks
from spmd_kmeans.prepare import globe

CELLS_AT_ONCE = 2**18


def distance_table(rows: Array, centers: Array, metric: str) -> Array:
    """Local. (rows, centers) distances, float32 for float32 rows. Cosine takes centers of length 1."""
    from scipy.spatial.distance import cdist

    if rows.shape[1] != centers.shape[1]:
        raise InputError(f"the rows have {rows.shape[1]} columns, but the centers have {centers.shape[1]}")
    if metric == "haversine":
        centers = on_sphere(centers, metric, 0, "centers")
    table = np.empty((len(rows), len(centers)), "f4" if rows.dtype == np.float32 else "f8")
    for part in chunks(len(rows), max(1, CELLS_AT_ONCE // len(centers))):
        points = rows[part].astype(np.float64)
        if metric != "euclidean":
            points = on_sphere(points, metric, part.start, "rows")
        gaps = cdist(points, centers)
        table[part] = globe.kilometres(gaps) if metric == "haversine" else gaps
    return table


def on_sphere(points: Array, metric: str, first_row: int, what: str) -> Array:
    """The unit vectors of directions or of places."""
    if metric == "haversine":
        globe.check_places(points, first_row, what)
        return globe.to_vectors(points)
    largest = np.abs(points).max(axis=1, keepdims=True)
    if not largest.all():
        row = first_row + int(np.argmin(largest))
        raise InputError(f"row {row} is all zeros, so it has no direction for the cosine metric ({what})")
    points = points / largest
    return points / np.linalg.norm(points, axis=1, keepdims=True)

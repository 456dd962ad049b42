"""Remove near-duplicates from Parquet shards of embeddings, and write the ids that stay.

    python near_duplicates.py shards/ --id doc_id --vectors embedding -k 1000 -o kept.parquet

Only rows of one cluster are compared, which takes about n²/k comparisons in place of n². A pair that a
border between clusters divides is missed. Of rows that are alike, the one nearest to the center stays.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

ROWS_AT_ONCE = 200_000


def distinct(vectors: np.ndarray, similarity: float) -> list[int]:
    """The rows whose cosine to every earlier row that stays is below `similarity`."""
    units = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    stays = np.ones(len(units), bool)
    for row in range(len(units)):
        if stays[row]:
            stays[row + 1 :] &= units[row + 1 :] @ units[row] < similarity
    return np.flatnonzero(stays).tolist()


def kept_ids(result: Path, id_column: str, vector_column: str, similarity: float) -> pa.Table:
    """Reads a few clusters at a time, so the vectors need not fit in memory."""
    sizes, kept = np.load(result / "sizes.npy"), []
    turns = np.cumsum(sizes) // ROWS_AT_ONCE
    for turn in np.unique(turns):
        clusters = np.flatnonzero((turns == turn) & (sizes > 0))
        rows = pq.read_table(result / "rows.parquet", filters=[("cluster", "in", clusters)])
        rows = rows.sort_by([("cluster", "ascending"), ("distance", "ascending")])
        for size, stop in zip(sizes[clusters], np.cumsum(sizes[clusters]), strict=True):
            members = rows.slice(stop - size, size)
            vectors = np.stack(members[vector_column].to_numpy()).astype(np.float64)
            kept.append(members.select([id_column]).take(distinct(vectors, similarity)))
    return pa.concat_tables(kept)


def main(argv: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("shards", help="a Parquet file, or a folder of them")
    parser.add_argument("--id", required=True, help="the column that tells the rows apart")
    parser.add_argument("--vectors", required=True, help="the column of embeddings")
    parser.add_argument("-k", required=True, help="the number of clusters, such as one for 1,000 rows")
    parser.add_argument("--similarity", type=float, default=0.98, help="the cosine from which rows are alike")
    parser.add_argument("-o", "--output", required=True, type=Path, help="a Parquet file for the kept ids")
    args = parser.parse_args(argv)
    if not -1 <= args.similarity <= 1:
        parser.error(f"--similarity is a cosine, from -1 to 1; got {args.similarity:g}")

    with tempfile.TemporaryDirectory(dir=args.output.parent) as result:
        fit = [sys.executable, "-m", "spmd_kmeans", "fit", args.shards, "-k", args.k, "--metric", "cosine"]
        columns = ["--columns", args.vectors, "--id", args.id, "--keep", args.vectors]
        if status := subprocess.run([*fit, *columns, "-o", result, "--quiet"]).returncode:
            sys.exit(status)  # the fit has said why
        kept = kept_ids(Path(result), args.id, args.vectors, args.similarity)
    pq.write_table(kept, args.output)
    print(f"Wrote {len(kept):,} ids to {args.output}")


if __name__ == "__main__":
    main(sys.argv[1:])

"""Arrays and Parquet."""

import io
import struct
import sys
import zipfile
from decimal import Decimal

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from reading_helpers import read, refusal, slices, write

from collectives import BudgetError, simulate
from spmd_kmeans.files.reading import read_inputs

POINTS = np.random.default_rng(0).integers(0, 100, (50, 3)).astype(np.float32)


def save_hdf5(path, points, **options):
    with h5py.File(path, "w") as file:
        file.create_dataset("group/points", data=points, **options)


def save_vecs(path, points, dtype):
    write(path, b"".join(struct.pack("<i", len(row)) + row.astype(dtype).tobytes() for row in points))


def save_columns(path, points):
    pq.write_table(pa.table(dict(zip("xyz", points.T, strict=True))), path, row_group_size=7)


def save_vectors(path, points, kind):
    pq.write_table(pa.table({"v": pa.array(points.tolist(), kind)}), path, row_group_size=20)


WRITERS = {
    "a.npy": np.save,
    "fortran.npy": lambda path, points: np.save(path, np.asfortranarray(points, ">f4")),
    "a.npz": lambda path, points: np.savez(path, truth=points[:, 0], points=points),
    "packed.npz": lambda path, points: np.savez_compressed(path, np.asfortranarray(points)),
    "a.h5": save_hdf5,
    "packed.hdf5": lambda path, points: save_hdf5(path, points, chunks=(8, 2), compression="gzip"),
    "a.fvecs": lambda path, points: save_vecs(path, points, "<f4"),
    "a.bvecs": lambda path, points: save_vecs(path, points, "u1"),
    "a.fbin": lambda path, points: write(path, struct.pack("<II", *points.shape) + points.tobytes()),
    "columns.parquet": save_columns,
    "lists.parquet": lambda path, points: save_vectors(path, points, pa.list_(pa.float32())),
    "fixed.parquet": lambda path, points: save_vectors(path, points, pa.list_(pa.float32(), 3)),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_alone_and_as_shards(tmp_path, name):
    for number, part in ((2, POINTS[:41]), (10, POINTS[41:])):
        WRITERS[name](tmp_path / f"{number}-{name}", part)
    found = read(tmp_path, ranks=(1, 3, 8), budget=4096)
    assert found.rows.dtype == np.float32 and found.rows.flags.c_contiguous
    np.testing.assert_array_equal(found.rows, POINTS)
    assert [len(part.rows) for part in slices(tmp_path, 3)] == [16, 17, 17]
    assert len(read(tmp_path / f"10-{name}", ranks=[12]).rows) == 9
    np.testing.assert_array_equal(read(tmp_path, columns=found.columns).rows, POINTS)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("kept_bytes", [0, 3, 30, -5])
def test_a_truncated_file_is_named(tmp_path, name, kept_bytes):
    path = tmp_path / name
    WRITERS[name](path, POINTS)
    message = refusal(write(path, path.read_bytes()[:kept_bytes]))
    assert name in message and any(word in message for word in ("truncated", "empty", "signature"))


@pytest.mark.parametrize("name", WRITERS)
def test_too_many_rows_for_the_budget(tmp_path, name):
    WRITERS[name](tmp_path / name, POINTS)
    assert "at least 3 to hold it" in refusal(tmp_path / name, ranks=[1], budget=POINTS.nbytes // 3)

    def refuse_size(*shape):
        raise BudgetError(str(shape))

    with pytest.raises(BudgetError, match="50, 3, 4"):
        simulate(2, lambda machine: read_inputs(machine, [tmp_path / name], None, refuse_size), budget=250)


@pytest.mark.parametrize("dtype", ["f2", "i2", "u1", "?", "i8", ">f8", "u4"])
def test_number_types_lose_nothing(tmp_path, dtype):
    column = (np.arange(5) * (2**24 + 1 if np.dtype(dtype).itemsize > 2 else 3)).astype(dtype)
    np.save(tmp_path / "a.npy", column)
    assert read(tmp_path / "a.npy").rows.tolist() == column[:, np.newaxis].tolist()


@pytest.mark.parametrize("order", "CF")
def test_columns_weights_and_gaps_of_an_array(tmp_path, order):
    path, points = tmp_path / "a.npy", POINTS.copy(order)
    points[49, 2] = np.nan
    np.save(path, points)
    assert "a.npy, row 49 (counting from 0), column3: the value is missing" in refusal(path)
    found = read(path, budget=2048, columns=("3", "1"), weights="2", missing="drop")
    np.testing.assert_array_equal(found.rows, POINTS[:49, [2, 0]])
    np.testing.assert_array_equal(found.weights, POINTS[:49, 1])
    assert found.columns == ("column3", "column1")
    assert read(path, columns=("x", "y", "z"), missing="mean").rows[49, 2] == POINTS[:49, 2].mean()


@pytest.mark.parametrize(
    ("array", "problem"),
    [
        (np.array([{"a": 1}]), "never unpickled"),
        (np.ones(3, complex), "expected real numbers"),
        (np.ones((2, 2, 2)), "shape (2, 2, 2)"),
        (np.ones((2, 0)), "shape (2, 0)"),
        (np.ones((0, 2)), "no rows"),
        (np.array([1, np.inf]), "row 1 (counting from 0), column1: the value is infinite"),
    ],
)
def test_arrays_that_are_no_points(tmp_path, array, problem):
    np.save(tmp_path / "a.npy", array)
    np.savez(tmp_path / "a.npz", array)
    assert problem in refusal(tmp_path / "a.npy") and problem in refusal(tmp_path / "a.npz")


def test_headers_that_claim_too_much(tmp_path):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": (10**13, 9)}
    )
    assert "promises" in refusal(write(tmp_path / "a.npy", header.getvalue()))
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.npy", header.getvalue())
    assert "promises" in refusal(tmp_path / "a.npz")
    assert "the limit is" in refusal(write(tmp_path / "b.npy", b"\x93NUMPY\x02\x00\xff\xff\xff\xff{"))
    assert "promises" in refusal(write(tmp_path / "a.fbin", struct.pack("<II", 2**32 - 1, 128)))
    assert "the limit is" in refusal(write(tmp_path / "a.fvecs", struct.pack("<i", 2**31 - 1)))
    assert "row 1" in refusal(write(tmp_path / "b.fvecs", struct.pack("<ifif", 1, 0, 2, 0)))
    for chunks, problem in ((None, "promises"), ((10, 9), "never written")):
        with h5py.File(tmp_path / "a.h5", "w") as file:
            file.create_dataset("points", (10**11, 9), "f4", chunks=chunks)
        assert problem in refusal(tmp_path / "a.h5")


def test_choosing_among_arrays_and_files(tmp_path):
    path = tmp_path / "a.npz"
    np.savez(path, train=POINTS, test=POINTS[:5])
    assert "train (50, 3), test (5, 3); choose one with --dataset" in refusal(path)
    assert len(read(path, dataset="test").rows) == 5
    assert "no array 'other'" in refusal(path, dataset="other")
    np.save(tmp_path / "b.npy", POINTS[:, :2])
    assert "b.npy has 2 columns" in refusal(tmp_path, dataset="test")
    assert "different kinds" in refusal([path, write(tmp_path / "c.csv", "1,2,3\n")])
    assert "no such file" in refusal(tmp_path / "nothing.npy")
    assert "save it as plain .xlsx or CSV" in refusal(write(tmp_path / "d.xls", b"\xd0\xcf\x11\xe0"))


def test_parquet_columns_follow_the_rules_of_text_tables(tmp_path):
    path = tmp_path / "t.parquet"
    columns = {
        "user_id": [2**60 + 1, 5, None],
        "town": pa.array(["a", None, "a"]).dictionary_encode(),
        "day": pa.array([1, 2, 3], pa.date32()),
        "price": [Decimal("0.10"), Decimal("19.99"), None],
        "visits": [3, 2**40, 1],
        "unused": pa.nulls(3, pa.float64()),
        "written": ["1.5", "2", "three"],
    }
    pq.write_table(pa.table(columns), path)
    assert "t.parquet, row 2 (counting from 0), column 'price': the value is missing" in refusal(path)
    found = read(path, missing="drop", keep=("town",))
    assert (found.columns, found.rows.tolist()) == (("price", "visits"), [[0.1, 3], [19.99, 2**40]])
    assert found.identifier == ("user_id", [2**60 + 1, 5, None])
    assert found.texts == (("town", ["a", "", "a"]),)
    assert "day (dates or times); unused (empty); written (text)" in found.notes[1]
    assert read(path, missing="drop", weights="visits").weights.tolist() == [3, 2**40]
    assert "row 2 (counting from 0), column 'written': 'three'" in refusal(path, columns=("written",))
    assert "expected numbers" in refusal(path, columns=("day",))


def test_parquet_vectors(tmp_path):
    path = tmp_path / "t.parquet"
    pq.write_table(pa.table({"url": list("abc"), "score": [5, 1, 4], "v": [None, [1.0, 2], [3.0, 4]]}), path)
    found = read(path, missing="drop")
    assert (found.columns, found.rows.tolist()) == (("v[0]", "v[1]"), [[1, 2], [3, 4]])
    assert found.identifier == ("url", list("abc")) and "score" in found.notes[1]
    pq.write_table(pa.table({"u": [[1], [2]], "v": [[1.0, 2], [3.0]]}), path)
    assert "choose one with --columns" in refusal(path)
    assert "row 1 (counting from 0), column 'v': 1 values" in refusal(path, columns=("v",))


def test_a_missing_h5py_is_named(tmp_path, monkeypatch):
    save_hdf5(tmp_path / "a.h5", POINTS)
    monkeypatch.setitem(sys.modules, "h5py", None)
    monkeypatch.delitem(sys.modules, "spmd_kmeans.files.hdf5", raising=False)
    assert refusal(tmp_path / "a.h5").endswith("pip install h5py")

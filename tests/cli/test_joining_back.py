"""The files that join a result to the user's own rows, and predict on more rows than its memory holds."""

import datetime
import decimal
import os
import runpy
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from commands import in_a_folder, load, run, run_on, table  # noqa: F401
from hypothesis import given, settings
from hypothesis import strategies as st

from collectives import Blocks, InputError, simulate
from spmd_kmeans import pipeline
from spmd_kmeans.files.output import staging
from spmd_kmeans.files.parquet_output import write_parquet

SHOPS = """code,size,w,cluster,note
-a,0,3,x,=1+1
b,4,1,y,
c,,1,z,"p, q"
d,100,1,x,r
e,102,1,y,s
"""


def contents(folder):
    return {name: Path(folder, name).read_bytes() for name in os.listdir(folder) if name != "report.json"}


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_weighted_table_by_hand(capsys, ranks):
    Path("shops.csv").write_text(SHOPS)
    run_on(ranks, "fit shops.csv -k 2 --weights w --missing drop --id code --keep cluster,note -o out")
    low, high = map(str, load("out")[1][[0, 3]])
    assert table("out/rows.csv") == [
        ["code", "cluster", "note", "cluster_label", "distance"],
        ["'-a", "x", "'=1+1", low, "1"],
        ["b", "y", "", low, "3"],
        ["c", "z", "p, q", "-1", ""],
        ["d", "x", "r", high, "1"],
        ["e", "y", "s", high, "1"],
    ]
    assert np.array_equal(np.load("out/distances.npy"), [1, 3, np.nan, 1, 1], equal_nan=True)
    clusters = pd.read_csv("out/clusters.csv", index_col="cluster").loc[[int(low), int(high)]]
    assert list(clusters) == ["cluster_size", "cost_share", "size"]
    assert clusters.to_numpy() == pytest.approx(np.array([[2, 12 / 14, 1], [2, 2 / 14, 101]]))
    err = capsys.readouterr().err
    assert "1 id in 'code' could run as a formula" in err and "labels.npy" in err

    run_on(ranks, "fit shops.csv -k 2 --columns size --missing drop -o out")
    assert "rows.csv" not in os.listdir("out")


def typed_frame(n):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "key": [f"-{row}x" for row in range(n)],
            "big": pd.array([None if row % 5 == 0 else 2**62 + row for row in range(n)], "Int64"),
            "grade": pd.Categorical(rng.choice(["low", "high"], n), ["low", "mid", "high"], ordered=True),
            "when": pd.date_range("2024-03-30", periods=n, freq="7h", tz="Europe/Oslo", unit="ns"),
            "month": pd.period_range("2020-01", periods=n, freq="M"),
            "day": [datetime.date(2024, 1, 1 + row % 28) for row in range(n)],
            "price": [decimal.Decimal(row) / 4 for row in range(n)],
            "raw": [bytes([255, row % 256]) for row in range(n)],
            "tags": [["a"] * (row % 3) for row in range(n)],
            "vector": list(rng.normal(size=(n, 4)).astype(np.float32)),
        }
    )


def test_parquet_keeps_types_and_values_on_any_ranks(capsys):
    frame = typed_frame(200)
    os.mkdir("shards")
    for index, rows in enumerate([slice(0, 70), slice(70, 200)]):
        frame[rows].to_parquet(f"shards/{index}.parquet", index=False, row_group_size=32)
    line = "shards --id key --keep all"
    assert run(f"fit {line} --columns vector -k 5 -o one") == 0
    assert "200 ids in 'key'" in (err := capsys.readouterr().err) and "rows.parquet has the exact ids" in err
    run_on(3, f"fit {line} --columns vector -k 5 -o three")
    run_on(2, f"predict one {line} -o again")
    assert contents("one") == contents("three") == contents("again")

    rows, (centers, labels, _) = pd.read_parquet("one/rows.parquet"), load("one")
    pd.testing.assert_frame_equal(rows[list(frame)], pd.read_parquet("shards"))
    assert np.array_equal(rows["cluster"], labels)
    gaps = np.stack(frame["vector"]) - centers[labels]
    assert rows["distance"].to_numpy() == pytest.approx(np.linalg.norm(gaps, axis=1), rel=1e-12)


def test_an_index_of_pandas_comes_back_as_a_column():
    frame = pd.DataFrame({"x": [0.5, 1.5, 9.5]}, pd.Index(["c", "a", "b"], name="doc"))
    frame.to_parquet("t.parquet")
    assert run("fit t.parquet -k 2 -o out") == 0
    rows = pd.read_parquet("out/rows.parquet")
    assert (rows["doc"].tolist(), rows["distance"].tolist()) == (["c", "a", "b"], [0.5, 0.5, 0])


@settings(max_examples=15, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.none() | st.lists(st.none() | st.text(max_size=40), max_size=4), max_size=40),
    st.integers(2, 5),
)
def test_row_groups_do_not_depend_on_ranks_or_batches(tmp_path_factory, cells, ranks):
    whole, folder = pa.table({"cell": pa.array(cells, pa.list_(pa.string()))}), tmp_path_factory.mktemp("out")

    def program(machine):
        mine = Blocks.even(machine, len(whole))
        batches = whole.slice(mine.first, mine.n_local).to_batches(machine.size + 2)
        with staging(machine, folder, "rows") as stage:
            write_parquet(machine, stage / "t", whole.schema, (batch.columns for batch in batches))
            return (stage / "t").read_bytes()

    one, many = (simulate(size, program, budget=8192)[0] for size in (1, ranks))
    assert one == many and pq.read_table(pa.BufferReader(one)).equals(whole)


@pytest.mark.parametrize("suffix", ["npy", "csv", "parquet"])
def test_predict_streams_an_input_larger_than_its_budget(suffix):
    rng = np.random.default_rng(0)
    points, budget = rng.normal(size=(12_000, 32)).round(2), 2**20
    np.save("few.npy", points[:200])
    assert run("fit few.npy -k 9 --standardize --missing drop -o out") == 0
    points[::977, 3] = np.nan
    frame = pd.DataFrame(points, columns=[f"x{column}" for column in range(32)]).assign(
        id=[f"r{row}" for row in range(len(points))]
    )
    save = {"npy": lambda path: np.save(path, points), "csv": lambda path: frame.to_csv(path, index=False)}
    save.get(suffix, frame.to_parquet)(f"all.{suffix}")
    line = f"predict out all.{suffix} {'' if suffix == 'npy' else '--id id'} -o"
    run_on(1, f"{line} held")
    run_on(2, f"{line} two", budget)
    tracemalloc.start()
    run_on(1, f"{line} one", budget)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < points.nbytes

    centers, _, report = load("out")
    gaps = np.linalg.norm((points[:, np.newaxis] - centers) / report["scaling"]["scale"], axis=2)
    for folder in "held", "one", "two":
        assert np.array_equal(load(folder)[1], np.where(np.isnan(points[:, 3]), -1, gaps.argmin(axis=1)))
        assert np.allclose(np.load(f"{folder}/distances.npy"), gaps.min(axis=1), equal_nan=True)
        assert load(folder)[2]["cost"] == load("held")[2]["cost"]
        assert contents(folder).keys() == contents("held").keys()
        assert all(
            data == contents("held")[name]
            for name, data in contents(folder).items()
            if name != "rows.parquet"
        )
        if suffix == "parquet":
            assert pq.read_table(f"{folder}/rows.parquet")["id"].to_pylist() == frame["id"].tolist()


def test_a_row_without_direction_is_named_in_any_batch():
    points = np.random.default_rng(0).normal(size=(9000, 3))
    np.save("good.npy", points[:50])
    points[10, 0], points[8765] = np.nan, 0
    np.save("bad.npy", points)
    assert run("fit good.npy -k 3 --metric cosine -o out") == 0
    with pytest.raises(InputError, match="row 8765 "):
        run_on(2, "predict out bad.npy --missing drop -o new", 2**19)
    assert not Path("new").exists()


@pytest.mark.parametrize("unit, far", [(1e-200, 1e-200), (1, 1e200)])
def test_predict_gives_distances_whose_squares_no_float_holds(unit, far):
    np.save("fit.npy", [[0], [2 * unit]])
    np.save("new.npy", [[-3 * far], [0], [2 * unit]])
    assert run("fit fit.npy -k 2 -o out") == 0
    run_on(2, "predict out new.npy -o new")
    assert np.load("new/distances.npy") == pytest.approx([3 * far, 0, 0], rel=1e-12, abs=0)


def test_approximate_labels_come_with_their_agreement(monkeypatch, capsys):
    np.save("points.npy", np.random.default_rng(0).normal(size=(9000, 2)))
    assert run("fit points.npy -k 4 --effort fast -o out") == 0
    assign = pipeline.assign

    def wrong_on_the_right(machine, rows, centers, metric, assignment="exact"):
        labels, costs = assign(machine, rows, centers, metric)
        return (labels + (rows[:, 0] > 0) * (assignment == "approximate")) % 4, costs

    monkeypatch.setattr(pipeline, "assign", wrong_on_the_right)
    run_on(1, "predict out points.npy --assignment approximate -o one")
    run_on(3, "predict out points.npy --assignment approximate -o three", 2**20)
    assert (
        load("one")[2]["label_agreement"]
        == load("three")[2]["label_agreement"]
        == pytest.approx(0.5, abs=0.04)
    )
    assert not load("one")[2]["labels_exact"] and "of a sample" in capsys.readouterr().out


def test_scratch_changes_no_byte(monkeypatch):
    monkeypatch.setattr("spmd_kmeans.files.streamed.MOST_HELD", 0)
    typed_frame(300).to_parquet("t.parquet")
    line = "fit t.parquet -k 7 --columns vector --id key --keep big --standardize -o"
    run_on(1, f"{line} held")
    run_on(2, f"{line} streamed --scratch scratch")
    assert contents("held") == contents("streamed")


@pytest.mark.parametrize("option, words", [("", "no such file"), ("--similarity 98", "is a cosine")])
def test_the_example_refuses_bad_input(monkeypatch, capfd, option, words):
    root = Path(__file__).parents[2]
    monkeypatch.setenv("PYTHONPATH", str(root))
    main = runpy.run_path(str(root / "examples" / "near_duplicates.py"))["main"]
    with pytest.raises(SystemExit, match="2"):
        main(f"absent --id doc --vectors embedding -k 8 -o kept.parquet {option}".split())
    assert words in capfd.readouterr().err and not os.path.exists("kept.parquet")


def test_the_example_keeps_one_of_each_set_of_near_duplicates(monkeypatch):
    rng, root = np.random.default_rng(0), Path(__file__).parents[2]
    originals = rng.normal(size=(8, 24))[np.arange(120) % 8] + 0.4 * rng.normal(size=(120, 24))
    sources = rng.permutation(np.append(np.arange(120), rng.integers(120, size=90)))
    vectors = (originals[sources] + 0.003 * rng.normal(size=(210, 24))) * rng.uniform(0.5, 2, (210, 1))
    ids = [f"-{source}/{row}" for row, source in enumerate(sources)]
    frame = pd.DataFrame({"caption": "a cat", "doc": ids, "embedding": list(vectors.astype(np.float32))})
    os.mkdir("shards")
    for index in range(3):
        frame[70 * index : 70 * index + 70].to_parquet(f"shards/{index}.parquet", index=False)
    monkeypatch.setenv("PYTHONPATH", str(root))
    main = runpy.run_path(str(root / "examples" / "near_duplicates.py"))["main"]
    monkeypatch.setitem(main.__globals__, "ROWS_AT_ONCE", 80)
    line = "shards --id doc --vectors embedding -k 8 --similarity 0.995 -o kept.parquet"
    main(line.split())
    kept = pd.read_parquet("kept.parquet")["doc"]
    assert set(kept) <= set(ids)
    assert sorted(int(name[1:].split("/")[0]) for name in kept) == list(range(120))

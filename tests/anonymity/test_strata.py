"""Groups inside strata, and what `anonymize` says of the columns that it copies."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import in_a_folder, run, run_on, table  # noqa: F401
from hypothesis import given, settings
from hypothesis import strategies as st

from collectives import InputError, Machine, simulate
from spmd_kmeans.anonymity import aggregate
from spmd_kmeans.core.settings import Settings

STAFF = """site,age,sex,job
north,20,f,cook
south,21,f,cook
north,60,f,cook
south,61,f,pilot
=east,30,,cook
=east,31,,cook
"""


def aggregated(ranks, rows, strata, **options):
    shares = np.array_split(np.arange(len(rows)), ranks)

    def program(machine):
        mine = shares[machine.rank]
        columns = {name: values[mine] for name, values in strata.items()}
        return aggregate(machine, rows[mine], Settings(**options), strata=columns)

    parts = simulate(ranks, program)
    joined = {key: np.concatenate([getattr(part, key) for part in parts]) for key in ("values", "labels")}
    return parts[0]._replace(**joined)


def assert_hidden(result, rows, strata, min_size):
    frame = pd.DataFrame(strata)
    assert frame.groupby(result.labels).nunique().to_numpy().max() == 1
    assert np.bincount(result.labels).min() >= min_size
    assert result.values == pytest.approx(
        pd.DataFrame(rows).groupby(result.labels).transform("mean").to_numpy()
    )
    counts = frame.join(pd.DataFrame(result.values)).value_counts()
    assert (result.groups, result.smallest_group) == (len(counts), counts.min())


@pytest.mark.parametrize("ranks", [1, 3])
def test_by_hand(capsys, ranks):
    Path("staff.csv").write_text(STAFF)
    run_on(ranks, "anonymize staff.csv --min-size 2 --strata SEX,site -o out.csv --report r.json")
    north, south, east = ["north", "40", "f"], ["south", "41", "f"], ["'=east", "30.5", ""]
    assert table("out.csv") == [["site", "age", "sex"], north, south, north, south, east, east]
    expected = {"strata": ["sex", "site"], "n_strata": 3, "kept": [], "rare_rows": 0, "left_out": ["job"]}
    assert expected.items() <= json.loads(Path("r.json").read_text()).items()
    out, err = capsys.readouterr()
    assert "6 rows in 3 groups of 3 strata" in out and "not protected" not in err


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(
    "options, n_rare", [("--keep site", 4), ("--strata site --keep job", 2), ("--keep sex", 0)]
)
def test_rows_that_kept_columns_single_out_are_counted(capsys, ranks, options, n_rare):
    Path("staff.csv").write_text(STAFF)
    run_on(ranks, f"anonymize staff.csv --min-size 2 {options} -o out.csv --report r.json")
    written = table("out.csv")[1:]
    assert sum(written.count(row) < 2 for row in written) == n_rare
    assert json.loads(Path("r.json").read_text())["rare_rows"] == n_rare
    assert f"{n_rare} of 6 rows are rarer than 2 over all written columns" in capsys.readouterr().out
    assert run(f"anonymize staff.csv --min-size 2 {options} -o out.csv --quiet") == 0
    assert ("rarer than 2" in capsys.readouterr().err) == bool(n_rare)


@pytest.mark.parametrize("ranks", [1, 4])
@pytest.mark.parametrize(
    "options, message",
    [
        ("--strata job", "at least 2 rows, but job = 'pilot' has 1 row. "),
        ("--strata site,job", "site = 'south', job = 'cook' has 1 row; site = 'south', job = 'pilot' has 1"),
        ("--strata age --columns age", "--columns and --strata both name age"),
    ],
)
def test_a_small_stratum_is_refused_by_name(ranks, options, message):
    Path("staff.csv").write_text(STAFF)
    with pytest.raises(InputError, match=message):
        run_on(ranks, f"anonymize staff.csv --min-size 2 {options} -o out.csv")
    assert not Path("out.csv").exists()


def test_a_stratum_counts_only_the_rows_that_are_written():
    Path("t.csv").write_text("zip,x\n01,1\n1,2\n01,\n1,4\n")
    with pytest.raises(InputError, match="zip = '01' has 1 row"):
        run_on(2, "anonymize t.csv --min-size 2 --strata zip --missing drop -o out.csv")


@pytest.mark.parametrize("min_size", [3, 30])
def test_many_small_strata_and_a_huge_one_give_the_same_bytes_on_any_ranks(min_size):
    rng = np.random.default_rng(0)
    sizes = [2000, *rng.integers(min_size, 4 * min_size, 600 // min_size)]
    strata = {"s": rng.permutation(np.repeat(np.arange(len(sizes)), sizes))}
    rows = rng.normal(size=(sum(sizes), 2))
    one, three = (
        aggregated(ranks, rows, strata, min_size=min_size, memory=2**22, effort="fast") for ranks in (1, 3)
    )
    assert_hidden(one, rows, strata, min_size)
    assert one.values.tobytes() == three.values.tobytes() and np.array_equal(one.labels, three.labels)


def test_each_stratum_is_grouped_as_well_as_it_can_be():
    rng = np.random.default_rng(1)
    rows, strata = rng.exponential(size=(300, 1)), {"s": rng.integers(6, size=300)}
    least = 0.0
    for stratum in range(6):  # in one column, the best groups are runs
        ordered, best = np.sort(rows[strata["s"] == stratum, 0]), [0.0] + [np.inf] * 3
        for stop in range(4, len(ordered) + 1):
            best.append(min(best[i] + ordered[i:stop].var() * (stop - i) for i in range(stop - 3)))
        least += best[-1]
    result = aggregated(2, rows, strata, min_size=4)
    assert result.information_loss == pytest.approx(100 * least / (300 * rows.var()), rel=1e-3)
    assert result.report["cost"] == pytest.approx(least / rows.var(), rel=1e-3)


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(
    st.lists(
        st.tuples(st.text("ab,", max_size=2), st.text("ab,", max_size=2), st.integers(2, 9)),
        min_size=1,
        max_size=6,
    ),
    st.integers(1, 5),
)
def test_any_strata_stay_apart(kinds, ranks):
    first, second, sizes = zip(*kinds, strict=True)
    rng = np.random.default_rng(0)
    order = rng.permutation(sum(sizes))
    strata = {"a": np.repeat(first, sizes)[order], "b": np.repeat(second, sizes)[order]}
    rows = rng.integers(3, size=(len(order), 2)).astype(float)
    assert_hidden(aggregated(ranks, rows, strata, min_size=2, effort="fast"), rows, strata, 2)


@pytest.mark.parametrize(
    "values",
    [
        [1, "x", None, 1, "x", float("nan")],
        [2**70, 2**70 + 1, 0, 2**70, 2**70 + 1, 0],
        pd.Series(["b", "a", None] * 2, dtype="category", index=range(5, 11)),
        pd.to_datetime(["2024-01-01", "2024-01-02", None] * 2),
        pd.cut([1, 5, 9] * 2, 3),
        np.array([b"\xff", b"\xfe", b""] * 2),
    ],
)
def test_strata_of_any_type(values):
    result = aggregate(Machine(), np.arange(6.0)[:, None], Settings(min_size=2), strata={"s": values})
    assert result.values[:, 0].tolist() == [1.5, 2.5, 3.5] * 2

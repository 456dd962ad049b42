"""`microaggregate` and `spmd-kmeans anonymize`, as a user runs them."""

import json
import os
import re
import runpy
from collections import Counter
from pathlib import Path
from unittest import mock

import commands
import numpy as np
import pandas as pd
import pytest
from commands import table

from collectives import simulate
from spmd_kmeans import microaggregate
from spmd_kmeans.anonymity import aggregate
from spmd_kmeans.cli import anonymizing, parse
from spmd_kmeans.core.settings import Settings

ROOT = Path(__file__).parents[2]
PEOPLE = """person_id,name,age,note,income
11,Ann,20,=1+1,1000
12,Bob,61,"a, b",5200
13,Cy,22,@cmd,1100
14,Di,60,,5000
15,Ed,24,-5,1500
16,Flo,65,ok,5100
"""
PUBLISHED = {  # for sizes 3, 5 and 10: MDAV's loss, and the lowest that benchmarks/anonymity.py cites
    "tarragona": ([16.9326, 22.4613, 33.1929], [16.1527, 21.847, 30.7841]),
    "census": ([5.6922, 9.0884, 14.1559], [5.3668, 8.38, 12.2284]),
}


@pytest.fixture(autouse=True)
def people(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("people.csv").write_text(PEOPLE)
    with mock.patch.dict(os.environ):  # main() sets the BLAS variables
        yield


def run(line):
    return commands.run(f"anonymize {line}")


def loss_of(rows, values):
    return 100 * np.mean(np.square((rows - values) / rows.std(axis=0)))


def test_by_hand(capsys):
    assert run("people.csv --min-size 3 -o out.csv --report report.json") == 0
    young, old = ["22", "1200"], ["62", "5100"]
    assert table("out.csv") == [["age", "income"], young, old, young, old, young, old]
    loss = 100 * (22 / 2422 + 160_000 / 22_975_000) / 2
    report = json.loads(Path("report.json").read_text())
    assert report["information_loss"] == pytest.approx(loss)
    assert (report["groups"], report["smallest_group"], report["format_version"]) == (2, 3, 1)
    printed = capsys.readouterr()
    assert f"{loss:.4f}%" in printed.out and "2 groups; the smallest has 3 rows" in printed.out
    assert "not in the output: person_id, name, note" in printed.err


def test_kept_columns_stay_in_place_and_are_never_formulas(capsys):
    assert run("people.csv --min-size 3 -o out.csv --keep note,person_id --columns income") == 0
    header, *rows = table("out.csv")
    assert header == ["person_id", "note", "income"]
    assert [row[1] for row in rows] == ["'=1+1", "a, b", "'@cmd", "", "-5", "ok"]
    assert [row[0] for row in rows] == ["11", "12", "13", "14", "15", "16"]
    assert "not protected: note, person_id" in capsys.readouterr().err


@pytest.mark.parametrize(
    "text, options, expected",
    [
        ("1,5\n2,5\n8,5\n9,5\n", "", "1.5,5\n1.5,5\n8.5,5\n8.5,5\n"),
        ("=x;2\n1,5;7\n2,5;9\n", "--header 1", "'=x,2\n2,8\n2,8\n"),
        ("x,t\n1,a\n,b\n3,c\n", "--missing drop --keep t", "x,t\n2,a\n2,c\n"),
        ("x,t\n1,a\n,b\n3,c\n", "--missing mean", "x\n2\n2\n2\n"),
        ("x\n0.1\n0.1\n0.1\n", "", "x\n0.1\n0.1\n0.1\n"),
        ("x\n1.5e308\n1.7e308\n-1.7e308\n-1.5e308\n", "", "x\n1.6e+308\n1.6e+308\n-1.6e+308\n-1.6e+308\n"),
    ],
)
def test_odd_tables(text, options, expected):
    Path("in.csv").write_text(text)
    assert run(f"in.csv --min-size 2 -o out.csv {options}") == 0
    assert Path("out.csv").read_text() == expected


@pytest.mark.parametrize(
    "options, message",
    [
        ("--min-size 3 -o people.csv", "would overwrite the input"),
        ("--min-size 3 -o link.csv", "would overwrite the input"),
        ("--min-size 3 -o out.csv --report people.csv", "would overwrite the input"),
        ("--min-size 3 -o out.csv --report ./out.csv", "both name"),
        ("--min-size 3 -o out.xlsx", "plain CSV"),
        ("--min-size 7 -o out.csv", "7 .*6"),
        ("--min-size 1 -o out.csv", "at least 2"),
        ("--min-size 3 -o out.csv --columns age --keep age", "aggregated or kept"),
        ("--min-size 3 -o out.csv --keep nmae", "no column 'nmae'"),
    ],
)
def test_refusals_write_nothing(capfd, options, message):
    Path("link.csv").symlink_to("people.csv")
    assert run(f"people.csv {options}") == 2
    assert re.search(message, capfd.readouterr().err)
    assert sorted(os.listdir()) == ["link.csv", "people.csv"]
    assert Path("people.csv").read_text() == PEOPLE


@pytest.mark.parametrize("damage", [lambda text: text.replace("1200", "1201", 1), lambda text: text[:-16]])
def test_a_draft_that_fails_the_check_is_not_published(monkeypatch, capfd, damage):
    write = anonymizing.write_csv

    def faulty_write(machine, draft, *content):
        write(machine, draft, *content)
        draft.write_text(damage(draft.read_text()))

    monkeypatch.setattr(anonymizing, "write_csv", faulty_write)
    Path("out.csv").write_text("earlier")
    assert run("people.csv --min-size 3 -o out.csv --report report.json") == 1
    assert "failed its check" in capfd.readouterr().err
    assert Path("out.csv").read_text() == "earlier"
    assert sorted(os.listdir()) == ["out.csv", "people.csv"]


def test_the_same_file_on_any_ranks():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.lognormal(size=(1501, 3)) * [1, 1e3, 1e-3], columns=["a", "b", "c"])
    frame.assign(text=[f"line\n{row}" for row in range(1501)]).to_csv("in.csv", index=False)
    for ranks in 1, 2, 5:
        line = f"anonymize in.csv --min-size 4 -o {ranks}.csv --keep text --memory 4MiB --effort fast -q"
        args = parse(line.split())
        simulate(ranks, lambda machine, args=args: anonymizing.anonymize_files(machine, args))
    assert Path("1.csv").read_bytes() == Path("2.csv").read_bytes() == Path("5.csv").read_bytes()
    assert min(Counter(tuple(row[:3]) for row in table("1.csv")[1:]).values()) >= 4
    assert pd.read_csv("1.csv")[["a", "b", "c"]].mean().tolist() == pytest.approx(frame.mean().tolist())


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("constant", [False, True])
def test_one_column_with_a_remainder_and_a_constant_column(ranks, constant):
    column = np.random.default_rng(0).exponential(size=(103, 1))
    rows = np.hstack([column, np.full((103, 1), 0.1)]) if constant else column
    shares = np.array_split(rows, ranks)
    results = simulate(ranks, lambda machine: aggregate(machine, shares[machine.rank], Settings(min_size=5)))
    values = np.concatenate([result.values for result in results])

    assert min(Counter(values[:, 0]).values()) == results[0].smallest_group >= 5
    assert values.mean(axis=0) == pytest.approx(rows.mean(axis=0), rel=1e-12)
    assert (values[:, 1:] == 0.1).all()
    ordered, best = np.sort(column[:, 0]), [0.0] + [np.inf] * 103  # in one column, groups are runs
    for stop in range(5, 104):
        best[stop] = min(best[i] + ordered[i:stop].var() * (stop - i) for i in range(stop - 4))
    assert results[0].information_loss == pytest.approx(100 * best[-1] / (103 * column.var()), rel=1e-3)


def test_units_do_not_change_the_groups():
    rows = np.random.default_rng(0).normal(size=(200, 3))
    frame = pd.DataFrame(rows * [1, 2**40, 2**-40])
    plain, scaled = microaggregate(rows, 4, effort="fast"), microaggregate(frame, 4, effort="fast")
    assert (plain.labels == scaled.labels).all()
    assert plain.information_loss == pytest.approx(loss_of(rows, plain.values))
    assert plain.groups == len(np.unique(plain.values, axis=0)) == plain.labels.max() + 1


def test_bad_arguments_are_named():
    for rows, min_size, message in [
        ([1, np.nan, 3], 2, "row 1"),
        ([1, 2], 0, "min_size"),
        ([1, 2], 1.5, "1.5"),
    ]:
        with pytest.raises(ValueError, match=message):
            microaggregate(rows, min_size)


def test_the_manual(capsys):
    page = (ROOT / "docs" / "anonymize.md").read_text()
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0], {})
    assert capsys.readouterr().out == "[22. 62. 22. 62. 22. 62.] 2 3\n"
    assert run("--help") == 0
    options = set(re.findall(r"--[a-z-]+", capsys.readouterr().out)) - {"--help"}
    assert options <= set(re.findall(r"--[a-z-]+", page))


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_losses(shared_data, name):
    rows = np.load(shared_data / "casc" / f"{name}.npz")["points"].astype(float)
    mdav = runpy.run_path(str(ROOT / "benchmarks" / "mdav.py"))["mdav"]
    for size, baseline, lowest in zip([3, 5, 10], *PUBLISHED[name], strict=True):
        labels = mdav((rows - rows.mean(axis=0)) / rows.std(axis=0), size)
        means = pd.DataFrame(rows).groupby(labels).transform("mean").to_numpy()
        assert loss_of(rows, means) == pytest.approx(baseline, abs=1e-3)
        assert loss_of(rows, microaggregate(rows, size).values) <= lowest

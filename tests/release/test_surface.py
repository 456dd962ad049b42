"""The first promise: programs and commands written against a release keep working."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from released import RELEASES, blobs, places, surface

from collectives import InputError, Machine
from spmd_kmeans import KMeans, facility_location, microaggregate
from spmd_kmeans.cli import main, parse

OUTCOMES = {"cost", "iterations", "seeding", "phases", "rounds", "seconds", "peak_rank_bytes", "files"}
OUTCOMES |= {"lower_bound", "lower_bound_discrete", "information_loss", "groups", "smallest_group"}


def test_no_flag_name_or_parameter_is_gone_and_no_default_has_changed(release):
    now = surface()
    for name, facts in release.json("surface").items():
        assert name in now
        assert set(facts) <= set(now[name]), name


def assert_keeps_the_report(new, old):
    """Every key is there. Settings and facts about the input have the same values."""
    assert old.keys() <= new.keys()
    chosen = {"k"} if old.get("opening_cost") or "groups" in old else set()
    for key, value in old.items():
        assert type(new[key]) is type(value), key
        assert key in OUTCOMES | chosen or new[key] == value, key
    assert all({"name", "seconds", "rounds"} <= phase.keys() for phase in new["phases"])


def first_line(path):
    return path.read_text().splitlines()[0]


def test_the_commands_write_the_same_files_with_the_same_keys(among_inputs, release):
    for name, command in release.results.items():
        assert main([*command.split(), "-o", name, "--quiet"]) == 0
        new, old = Path(name), release.stored / "results" / name
        report, released = (json.loads((folder / "report.json").read_text()) for folder in (new, old))
        assert_keeps_the_report(report, released)
        assert set(released["files"]) <= set(report["files"])
        centers, labels = np.load(new / "centers.npy"), np.load(new / "labels.npy")
        assert (centers.dtype, centers.shape) == (np.float64, (report["k"], released["d"]))
        assert (labels.dtype, labels.shape) == (np.int64, (60,))
        assert all(first_line(new / table.name) == first_line(table) for table in old.glob("*.csv"))
        assert all(np.load(new / array.name).dtype == np.load(array).dtype for array in old.glob("*.npy"))
        for table in old.glob("*.parquet"):
            assert pq.ParquetDataset(new / table.name).schema == pq.ParquetDataset(table).schema

    assert main(release.anonymize.split()) == 0
    assert_keeps_the_report(json.loads(Path("anonymized.json").read_text()), release.json("anonymized"))
    assert first_line(Path("public.csv")) == "age,income,region"


@pytest.mark.parametrize(
    "command", ["fit rows.npy -o out", "fit absent.npy -k 2 -o out", "fit rows.npy -k 61 -o out", "merge"]
)
def test_bad_input_or_usage_has_status_2(among_inputs, command):
    """tests/runtime holds the statuses of failures and signals."""
    with pytest.raises(SystemExit) as stopped:
        main(command.split())
    assert stopped.value.code == 2


def test_results_keep_their_attributes():
    rows = blobs(60, 3, 4)
    model = KMeans(4).fit(rows)
    assert model.cluster_centers_.dtype == model.local_centers_.dtype == np.float64
    assert (model.labels_.dtype, model.n_features_in_) == (np.int64, 3)
    assert (model.distances_.dtype, model.sizes_.dtype) == (np.float64, np.int64)
    assert model.inertia_ == model.report_["cost"] and model.n_iter_ >= 1
    # Callers may unpack these, so not even a field may be added.
    assert facility_location(rows, 2000)._fields == ("centers", "labels", "cost", "total_cost", "report")
    fields = ("values", "labels", "information_loss", "groups", "smallest_group", "report")
    assert microaggregate(rows, 5)._fields == fields
    machine = Machine()
    assert {"rank", "size", "budget", "threads"} <= set(dir(machine))
    assert {"rounds", "bytes_sent", "peak_bytes", "phases"} <= set(dir(machine.ledger))
    assert issubclass(InputError, ValueError)


def test_the_manuals_commands_parse_and_the_small_ones_run(among_inputs, release):
    customers = pd.read_csv("people.csv").join(places()).assign(orders=1 + np.arange(60) % 7)
    for name in ("customers.csv", "new-customers.csv"):
        customers.to_csv(name, index=False)
    for command in release.json("programs")["commands"]:
        parse(command.split())
        if ".csv" in command.split("-o")[0] or command.startswith("plan"):
            assert main(command.split()) == 0, command
    assert all(map(Path.exists, map(Path, ["public.csv", "new-segments/labels.csv", "segments.png"])))


def programs(words):
    """The programs with these words in any release's manual. One that has not changed is given once."""
    pages = [page for release in RELEASES for page in release.json("programs")["python"].values()]
    found = sorted({program for page in pages for program in page if words in program})
    assert found, words
    return found


@pytest.mark.parametrize(
    "words, printed",
    [
        ("KMeans(n_clusters=500).fit(points)", "(500, 8) ["),
        ("init=[[9, 0], [1, 0]]", "[1 1 0 0]\n"),
        ("opening_cost=20", "2 4.0 44.0\n"),
        ("min_size=3", "[22. 62. 22. 62. 22. 62.] 2 3\n"),
        ("strata=", "[21. 22. 21. 22.]\n"),
        ("def components", "[0 1 1 0 4 0 1 1]\n"),
    ],
)
def test_the_manuals_programs_print_what_it_says(capsys, words, printed):
    for program in programs(words):
        exec(program, {})
        assert capsys.readouterr().out.startswith(printed)


def test_the_manuals_fragments_run():
    import faiss

    names = {"points": np.random.RandomState(0).rand(10_050, 2), "vectors": blobs(300, 8, 5), "n_lists": 5}
    for program in programs("n_clusters=10_000"):
        exec(program, names)
        assert len(np.unique(names["model"].labels_)) == 10_000
    names |= {"faiss": faiss, "np": np}
    for program in programs("IndexIVFFlat"):
        exec(program, names)
        assert names["index"].ntotal == 300


@pytest.mark.mpi
def test_the_manuals_programs_for_many_ranks_run(machine):
    names = {}
    for program in [*programs("def components"), *programs("connect(MPI")]:
        exec(program, names)
    assert names["labels"].tolist() == [0, 1, 1, 0, 4, 0, 1, 1]
    for program in programs("comm=comm"):
        exec(program, names)
        model, first = names["model"], names["first"]
        assert (model.cluster_centers_[first:][: len(model.local_centers_)] == model.local_centers_).all()

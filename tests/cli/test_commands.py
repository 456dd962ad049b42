"""fit, predict and plot, as a user runs them."""

import io
import os
import re
import shlex
import shutil
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
from commands import load, run, run_on, table

from spmd_kmeans import __version__
from spmd_kmeans.cli import COMMANDS, parse
from spmd_kmeans.cli.messages import fit_summary
from spmd_kmeans.files.checkpoints import FolderCheckpoints
from spmd_kmeans.runtime.progress import Display

MODULE = [sys.executable, "-m", "spmd_kmeans"]
PEOPLE = """person_id,height,income
a,1.5,1000
=b,1.52,1600
c,,2000
d,1.9,1400
e,1.92,2000
"""


@pytest.fixture(autouse=True)
def points(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    points = rng.normal(0, 10, (6, 3))[rng.integers(6, size=300)] + rng.normal(size=(300, 3))
    np.save("points.npy", points)
    (tmp_path / "people.csv").write_text(PEOPLE)
    with mock.patch.dict(os.environ):  # main() sets the BLAS variables
        yield points


def squared_distances(points, centers):
    return np.square(points[:, np.newaxis] - centers).sum(axis=2)


def test_what_fit_writes_is_true(points, capsys):
    assert run("fit points.npy -k 6 -o out --seed 3") == 0
    centers, labels, report = load("out")
    distances = squared_distances(points, centers)
    assert np.array_equal(labels, distances.argmin(axis=1))
    assert report["cost"] == pytest.approx(distances.min(axis=1).sum(), rel=1e-12)
    expected = {"format_version": 1, "n": 300, "d": 3, "k": 6, "labels_exact": True, "ranks": 1, "seed": 3}
    assert expected.items() <= report.items()
    assert {"rounds", "seconds", "peak_rank_bytes", "effort", "profile"} <= report.keys()
    assert sorted(os.listdir("out")) == [
        "centers.npy",
        "distances.npy",
        "labels.npy",
        "report.json",
        "sizes.npy",
    ]
    assert np.load("out/distances.npy") == pytest.approx(np.sqrt(distances.min(axis=1)), rel=1e-12)
    assert np.array_equal(np.load("out/sizes.npy"), np.bincount(labels))
    out, err = capsys.readouterr()
    assert "300 rows of 3 columns into 6 clusters" in out
    assert all(f"] {phase['name']}" in err for phase in report["phases"])


def test_the_version(capsys):
    assert run("--version") == 0
    assert capsys.readouterr().out == f"spmd-kmeans {__version__}\n"


def test_quiet_prints_nothing(capsys):
    assert run("fit points.npy -k 6 -o out --quiet") == 0
    assert capsys.readouterr() == ("", "")


def test_a_table_is_standardized_and_answered_in_its_own_units():
    assert run("fit people.csv -k 2 -o out --standardize --missing drop") == 0
    centers, labels, report = load("out")
    assert labels[0] == labels[1] != labels[3] == labels[4] and labels[2] == -1
    assert centers[labels[[0, 3]]] == pytest.approx(np.array([[1.51, 1300], [1.91, 1700]]))
    assert report["cost"] == pytest.approx(4 * 300**2 / 130_000 + 4 * 0.01**2 / (0.2**2 + 0.01**2))
    assert report["columns"] == table("out/centers.csv")[0] == ["height", "income"]
    assert np.array_equal(np.array(table("out/centers.csv")[1:], float), centers)
    ids = ["a", "'=b", "c", "d", "e"]
    assert table("out/labels.csv") == [
        ["person_id", "cluster"],
        *map(list, zip(ids, map(str, labels), strict=True)),
    ]


@pytest.mark.parametrize("ranks", [1, 3])
def test_predict_uses_the_fit_s_columns_scaling_and_means(tmp_path, ranks):
    (tmp_path / "fit.csv").write_text("x,y\n0,100\n0,100\n0,100\n1,900\n")
    (tmp_path / "new.csv").write_text("y,extra,x\n600,7.5,0\n400,8.5,1\n500,2.5,\n")
    assert run("fit fit.csv -k 2 -o out --standardize --missing mean") == 0
    run_on(ranks, "predict out new.csv -o new")
    low, high = load("out")[1][[0, 3]]
    _, labels, report = load("new")
    assert labels.tolist() == [low, high, low]  # unscaled, y alone would decide
    assert report["cost"] == pytest.approx((2 * (5 / 8) ** 2 + (1 / 4) ** 2 + (1 / 2) ** 2) / (3 / 16))


def test_predict_keeps_the_cosine_metric(points):
    np.save("longer.npy", points * np.arange(1, 301)[:, np.newaxis])
    assert run("fit points.npy -k 5 -o out --metric cosine") == run("predict out longer.npy -o new") == 0
    centers, labels, report = load("out")
    assert np.linalg.norm(centers, axis=1) == pytest.approx(1)
    assert np.array_equal(load("new")[1], labels)
    assert load("new")[2]["cost"] == pytest.approx(report["cost"])


@pytest.mark.parametrize("start", ["out", "out/centers.npy", "out/centers.csv"])
def test_init_is_in_the_input_s_units(start):
    options = "people.csv -k 2 --standardize --missing drop"
    assert run(f"fit {options} -o out") == run(f"fit {options} -o again --init {start}") == 0
    assert np.sort(load("again")[0], axis=0) == pytest.approx(np.sort(load("out")[0], axis=0))


def test_weights_from_a_column(tmp_path):
    (tmp_path / "w.csv").write_text("x,count\n0,3\n4,1\n100,2\n")
    assert run("fit w.csv -k 2 -o out --weights count") == 0
    centers, _, report = load("out")
    assert sorted(centers[:, 0]) == [1, 100]
    assert report["cost"] == 12


def test_opening_cost_and_certificate(capsys):
    np.save("three.npy", np.array([0.0, 1, 100, 101, 200, 201]))
    assert run("fit three.npy --opening-cost 20 -o out --certify") == 0
    out = capsys.readouterr().out
    assert "With 3 centers at 20 each, the total is 61.5." in out
    assert float(re.search(r"at most (\S+) times", out)[1]) >= 61.5 / load("out")[2]["lower_bound"] >= 1
    assert run("fit points.npy -k 6 -o out --certify") == 0
    report = load("out")[2]
    least, ratio = re.search(r"less than (\S+), .* at most (\S+) times", capsys.readouterr().out).groups()
    assert 0.999 * report["lower_bound"] < float(least) <= report["lower_bound"]
    assert 1 <= float(ratio) * report["lower_bound"] / report["cost"] < 1.01


@pytest.mark.parametrize(
    "cost, bound, words", [(0, 0, "the best possible"), (1, 0, "proves nothing"), (2.0001, 1, "2.01 times")]
)
def test_the_certificate_never_claims_too_much(cost, bound, words):
    report = {"n": 9, "d": 1, "k": 2, "ranks": 1, "metric": "euclidean", "standardize": False}
    report |= {"cost": cost, "lower_bound": bound, "labels_exact": True}
    assert words in fit_summary(report, 1.0, ["a", "b"], "out")


def test_a_table_gives_the_same_bytes_on_three_ranks(tmp_path, points):
    rows = "".join(f"p{i},{x},{y * 100},{z if i % 7 else ''}\n" for i, (x, y, z) in enumerate(points))
    (tmp_path / "t.csv").write_text("id,x,y,z\n" + rows)
    line = "fit t.csv -k 20 --standardize --missing drop -o"
    assert run(f"{line} one") == 0
    run_on(3, f"{line} three")
    for name in set(os.listdir("one")) - {"report.json"}:
        assert (tmp_path / "one" / name).read_bytes() == (tmp_path / "three" / name).read_bytes()


def test_resume_goes_on_after_a_failed_write(capsys):
    line = "fit points.npy -k 20 --standardize --resume -o"
    assert run(f"{line} whole") == 0
    assert "starts afresh" in capsys.readouterr().err
    with (
        mock.patch.object(FolderCheckpoints, "_is_due", return_value=True),
        mock.patch("spmd_kmeans.files.results.publish", side_effect=OSError("disk full")),
    ):
        assert run(f"{line} out") == 1
    assert os.listdir("out") == [".checkpoint"]
    assert run(f"{line} out --seed 1") == 2
    assert run(f"{line} out") == 0
    whole, resumed = load("whole"), load("out")
    assert np.array_equal(whole[0], resumed[0]) and np.array_equal(whole[1], resumed[1])
    assert (whole[2]["resumed"], resumed[2]["resumed"]) == (False, True)
    assert sorted(os.listdir("out")) == sorted(os.listdir("whole"))


@pytest.mark.parametrize(
    "line, words",
    [
        ("fit points.npy -k 301 -o out", "301"),
        ("fit points.npy -k 0 -o out", "at least 1"),
        ("fit points.npy -o out", "-k"),
        ("fit absent.npy -k 2 -o out", "absent.npy"),
        ("fit people.csv -k 2 -o out", "--missing"),
        ("fit points.npy -k 2 -o out --memory 4KiB", "ranks"),
        ("fit points.npy -k 2 -o out --memory 4", "add a unit"),
        ("fit points.npy -k 2 -o out --memory lots", "not a size"),
        ("fit points.npy -k 2 -o out --memory 1GiB --sigma 0.5", "not allowed"),
        ("fit points.npy -k 2 -o out --init narrow.npy", "has 1 column, but the input has 3"),
        ("fit points.npy -k 2 -o out --init absent.npy", "--init"),
        ("fit absent.npy -k 2 -o points.npy/out", "cannot write"),
        ("fit out/centers.npy -k 2 -o out", "overwrite the input"),
        ("fit holes.csv -k 2 -o out --metric cosine --missing drop", "row 2"),
        ("fit points.npy -k 301 -o fresh/out", "301"),
        ("predict out narrow.npy -o fresh", "has 1 column"),
        ("predict out points.npy -o out", "would replace the fit"),
        ("predict absent points.npy -o fresh", "holds no result"),
        ("plot out points.npy -o picture.doc", ".png"),
    ],
)
def test_bad_input_gives_one_message_and_loses_nothing(tmp_path, capsys, line, words):
    np.save("narrow.npy", np.zeros((2, 1)))
    (tmp_path / "holes.csv").write_text("x,y\n1.5,2\n,1\n0,0\n3,1\n")
    assert run("fit points.npy -k 3 -o out --quiet") == 0

    def everything():
        return {path: path.is_file() and path.read_bytes() for path in tmp_path.rglob("*")}

    before = everything()
    assert run(line) == 2
    out, err = capsys.readouterr()
    assert out == "" and err.count("error:") == 1 and "Traceback" not in err
    assert words in err.splitlines()[-1]
    assert everything() == before


@pytest.mark.parametrize(
    "line",
    [
        "fit '' -k 2 -o out",
        "fit points.npy -k 2 -o out --init ''",
        "predict out '' -o new",
        "plot out '' -o out.png",
        "anonymize '' --min-size 2 -o out.csv",
    ],
)
def test_an_empty_name_is_not_the_current_folder(capsys, line):
    with pytest.raises(SystemExit, match="2"):
        parse(shlex.split(line))
    assert "the name is empty" in capsys.readouterr().err


def test_plan_tells_the_scratch_folder_from_the_output(capsys):
    assert run("plan --rows 1e6 --dims 64 -k 100 --memory 1GiB --scratch") == 0
    assert "--scratch FOLDER -o DIR" in capsys.readouterr().out


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_loads_nothing_heavy(command):
    line = [sys.executable, "-X", "importtime", *MODULE[1:], *command.split(), "--help"]
    done = subprocess.run(line, capture_output=True, text=True, timeout=60, check=True)
    assert f"usage: spmd-kmeans {command}" in done.stdout
    assert not re.search(r"\| +(numpy|numba|sklearn|mpi4py|pyarrow|scipy)$", done.stderr, re.MULTILINE)


@pytest.mark.skipif(not shutil.which("mpirun"), reason="needs mpirun")
def test_under_mpirun_one_rank_speaks(points):
    def launch(line):
        line = ["mpirun", "-n", "2", *MODULE, *line.split()]
        return subprocess.run(line, capture_output=True, text=True, timeout=200)

    np.savetxt("points.csv", points, delimiter=",")
    assert run("fit points.npy -k 6 -o one") == 0
    good = launch("fit points.csv -k 6 -o two")
    assert (good.returncode, good.stdout.count("on 2 ranks"), good.stderr.count("] read")) == (0, 1, 1)
    assert np.array_equal(load("one")[0], load("two")[0]) and np.array_equal(load("one")[1], load("two")[1])
    bad = launch("fit points.npy -k six -o two")
    assert (bad.returncode, bad.stderr.count("invalid int value")) == (2, 1)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_is_a_bar_only_on_a_terminal(is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    display = Display(stream)
    display("seed", 0, 4)
    display("refine", 2, 4)
    shown = stream.getvalue()
    assert "seed" in shown and "2/4" in shown
    assert ("|" + "#" * 12 + " " * 12 + "|" in shown) == ("\r" in shown) == ("\n" not in shown) == is_terminal

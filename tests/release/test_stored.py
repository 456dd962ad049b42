"""The second promise: what a release stored still opens. Each wrote its folder in `stored/` itself."""

import json
import pickle
import shutil
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from fitting import assert_same, assert_true, share, squared_distances
from released import RELEASES, SECOND, blobs, places
from sklearn.base import clone

from collectives import simulate
from spmd_kmeans import KMeans, facility_location, microaggregate, pipeline
from spmd_kmeans.cli import main
from spmd_kmeans.core.settings import Settings
from spmd_kmeans.files.checkpoints import FolderCheckpoints

ROWS = blobs(60, 3, 4)

# The pickles name the scikit-learn that wrote them.
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def result_in(folder):
    report = json.loads(Path(folder, "report.json").read_text())
    centers, labels = (np.load(Path(folder, name)) for name in ("centers.npy", "labels.npy"))
    return SimpleNamespace(centers=centers, labels=labels, report=report, cost=report["cost"])


def copy_of(release, name):
    """Copy a stored result to `old`, and name its input."""
    shutil.copytree(release.stored / "results" / name, "old")
    return next(word for word in release.results[name].split() if "." in word)


@pytest.mark.parametrize("release, name", [(r, name) for r in RELEASES for name in r.results], ids=str)
def test_a_result_folder_predicts_its_own_labels(among_inputs, release, name):
    assert main(["predict", "old", copy_of(release, name), "-o", "new"]) == 0
    old, new = result_in("old"), result_in("new")
    assert np.array_equal(new.centers, old.centers)
    if old.report["labels_exact"]:
        assert np.array_equal(new.labels, old.labels)
    else:
        assert np.array_equal(new.labels, squared_distances(ROWS, old.centers).argmin(axis=1))
    if old.report["labels_exact"] and not old.report.get("weights"):
        assert new.cost == pytest.approx(old.cost)
    if old.report["labels_exact"] and "distances.npy" in old.report["files"]:
        assert np.load("new/distances.npy") == pytest.approx(np.load("old/distances.npy"), nan_ok=True)


@pytest.mark.parametrize("name", ["limited", "standardized"])
def test_a_result_folder_is_drawn(among_inputs, release, name):
    assert main(["plot", "old", copy_of(release, name), "-o", "old.png"]) == 0
    assert Path("old.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", ["array", "table", "standardized"])
def test_a_result_folder_starts_a_fit_and_is_replaced(among_inputs, release, name):
    copy_of(release, name)
    assert main([*release.results[name].split(), "--init", "old", "-o", "new"]) == 0
    assert result_in("new").cost <= result_in("old").cost * (1 + 1e-9)
    assert main(["fit", "rows.npy", "-k", "2", "-o", "old"]) == 0
    assert len(result_in("old").centers) == 2
    assert not list(Path("old").glob("*.csv"))


@pytest.mark.parametrize("release, stop", [(r, stop) for r in RELEASES for stop in r.stops], ids=str)
def test_a_checkpoint_resumes_to_a_true_result(among_inputs, release, stop):
    name, k, rows = str(stop), stop.k, blobs(stop.n, stop.d, 3)
    np.save("rows.npy", rows)
    for folder in ("out", "again"):
        shutil.copytree(release.stored / "checkpoints" / name, folder)
    assert main(["fit", "rows.npy", "-k", str(k), "-o", "out", "--resume"]) == 0
    result = result_in("out")
    assert result.report["resumed"] and result.report["labels_exact"]
    assert "graph" not in [entry["name"] for entry in result.report["phases"]]  # it did not start afresh
    assert_true(result, rows, k)
    assert result.cost <= 1.02 * release.json("unbroken-costs")[name]
    assert not Path("out", ".checkpoint").exists()

    def resume(machine):
        mine, settings = share(rows, machine), Settings(k=k)
        checkpoints = FolderCheckpoints(machine, Path("again"), settings, mine, resume=True)
        return pipeline.fit(machine, mine, settings, checkpoints=checkpoints)

    parts = simulate(3, resume)
    centers, labels = (np.concatenate([getattr(p, field) for p in parts]) for field in ("centers", "labels"))
    assert_same(result, SimpleNamespace(centers=centers, labels=labels, cost=parts[0].report["cost"]))


def unpickled(release, name):
    return pickle.loads((release.stored / f"{name}.pickle").read_bytes())


@pytest.mark.filterwarnings("ignore:max_iter")
def test_a_pickled_model_predicts_clones_and_fits_again(release):
    model, frame = unpickled(release, "kmeans"), pd.DataFrame(ROWS, columns=["a", "b", "c"])
    distances = squared_distances(ROWS, model.cluster_centers_)
    assert np.array_equal(model.predict(frame), model.labels_)
    assert model.transform(frame) == pytest.approx(np.sqrt(distances))
    assert model.score(frame) == pytest.approx(-model.inertia_)
    assert list(model.get_feature_names_out()) == [f"kmeans{i}" for i in range(4)]

    fresh = KMeans(4, random_state=3, max_iter=50)
    assert model.get_params() == clone(model).get_params() == fresh.get_params()
    assert repr(model) == repr(fresh)
    assert np.array_equal(pickle.loads(pickle.dumps(model)).predict(frame), model.labels_)
    assert np.array_equal(model.fit(frame).cluster_centers_, fresh.fit(frame).cluster_centers_)


def test_a_pickled_model_keeps_its_metric(release):
    model = unpickled(release, "kmeans-cosine")
    distances = squared_distances(ROWS / np.linalg.norm(ROWS, axis=1, keepdims=True), model.cluster_centers_)
    assert np.array_equal(model.predict(ROWS * 8), distances.argmin(axis=1))
    assert model.transform(ROWS * 8) == pytest.approx(np.sqrt(distances), abs=1e-6)


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_a_pickled_model_keeps_its_order_of_longitude_and_latitude():
    model, rows = unpickled(SECOND, "kmeans-places"), places().to_numpy()
    assert np.array_equal(model.predict(rows), model.labels_)
    assert model.transform(rows).min(axis=1) == pytest.approx(model.distances_)
    assert np.array_equal(model.sizes_, np.bincount(model.labels_))


def test_pickled_facilities_open(release):
    found = unpickled(release, "facilities")
    assert type(found) is type(facility_location(ROWS, 2000))
    assert_true(found, ROWS, found.report["k"])
    assert found.total_cost == found.cost + 2000 * len(found.centers)


def test_a_pickled_microaggregation_opens(release):
    found = unpickled(release, "microaggregation")
    assert type(found) is type(microaggregate(ROWS, 5))
    assert np.bincount(found.labels).min() == found.smallest_group >= 5
    assert found.values[0] == pytest.approx(ROWS[found.labels == found.labels[0]].mean(axis=0))

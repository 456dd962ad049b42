"""The scikit-learn estimator. docs/python.md describes its parameters."""

import warnings
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, ClusterMixin, TransformerMixin
from sklearn.utils import check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from collectives import InputError, Machine, all_gather, all_reduce, exact_sum
from collectives.arrays import Array, row_bytes
from spmd_kmeans import arguments, pipeline
from spmd_kmeans.core.records import Result
from spmd_kmeans.core.settings import Settings
from spmd_kmeans.distances import distance_table, on_sphere
from spmd_kmeans.runtime.launch import library_machine
from spmd_kmeans.runtime.progress import shown_progress
from spmd_kmeans.sizes.limits import cluster_sizes

GATHER_COPIES = 4  # of the centers, while they travel
MAX_ITER, TOL = 300, 1e-4  # scikit-learn's defaults, which stand for "not set"


class KMeans(ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator):
    """k-means for large k, seeded by facility location and refined by point and center moves.

    With an mpi4py communicator as `comm`, `fit`, `predict` and `score` are collective: every rank calls
    them, each with its own rows. The result does not depend on the number of ranks or threads.

    Parameters
    ----------
    n_clusters : the number of clusters.
    effort : "fast", "default" or "best". The labels of "fast" may be approximate.
    random_state : the seed. None is seed 0.
    init : an array of centers to start from, or a function that returns one. Cluster i is the one that
        started at init[i]. Any name that scikit-learn knows means the usual seeding.
    max_iter : with given centers, any value but the default asks for at most that many plain Lloyd steps.
    min_size, max_size : the least and the most rows in a cluster.
    balanced : cluster sizes differ by at most 1.
    metric : "euclidean", "cosine", or "haversine" for latitudes and longitudes in degrees.
    assignment : "exact" or "approximate" labels. None is exact, except in a fit at effort "fast".
    profile : "tuned", or "paper" for the algorithm as proved.
    refine : False stops after seeding, with centers at data points.
    certify : adds a proved `lower_bound` on any solution's cost to `report_`.
    memory, sigma : a rank's budget, in bytes or as a size such as "2GiB"; or in proportion to n**sigma.
    scratch : a node-local folder, for rows that do not fit the budget.
    threads : threads a rank. The default is its share of the cores.
    comm : an mpi4py communicator.
    verbose : shows progress on standard error.
    n_init, tol, copy_x, algorithm : accepted for scikit-learn's sake; `effort` takes their place.

    Attributes
    ----------
    labels_ : the cluster of each of this rank's rows.
    distances_ : the distance from each of those rows to its center; kilometres for haversine.
    sizes_ : the number of rows in each cluster, over all ranks, if that table fits a rank's budget.
    inertia_ : the weighted sum of squared distances, over all ranks.
    cluster_centers_ : all the centers, if they fit a rank's budget.
    local_centers_ : this rank's shard of them. The shards follow each other in rank order.
    report_ : the entries of the command's report.json.
    n_iter_, n_features_in_, feature_names_in_ : as in scikit-learn.
    """

    _longitude_first = False  # whether the fit's columns, and so the centers, are (longitude, latitude)

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        effort: str = "default",
        random_state: Any = None,
        init: Any = "auto",
        min_size: int | None = None,
        max_size: int | None = None,
        balanced: bool = False,
        metric: str = "euclidean",
        assignment: str | None = None,
        profile: str = "tuned",
        refine: bool = True,
        certify: bool = False,
        memory: int | str | None = None,
        sigma: float | None = None,
        scratch: Any = None,
        threads: int | None = None,
        comm: Any = None,
        verbose: int = 0,
        n_init: int | str = "auto",
        max_iter: int = MAX_ITER,
        tol: float = TOL,
        copy_x: bool = True,
        algorithm: str = "lloyd",
    ) -> None:
        self.n_clusters = n_clusters
        self.effort = effort
        self.random_state = random_state
        self.init = init
        self.min_size = min_size
        self.max_size = max_size
        self.balanced = balanced
        self.metric = metric
        self.assignment = assignment
        self.profile = profile
        self.refine = refine
        self.certify = certify
        self.memory = memory
        self.sigma = sigma
        self.scratch = scratch
        self.threads = threads
        self.comm = comm
        self.verbose = verbose
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.copy_x = copy_x
        self.algorithm = algorithm

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Collective. Cluster the rows of all ranks. `X` is never changed."""
        self._warn_of_idle_parameters()
        with self._machine() as machine, shown_progress(machine, not self.verbose) as progress:
            rows, weights = self._checked(machine, X, sample_weight, reset=True)
            swap = bool(all_reduce(machine, arguments.longitude_first(X, self.metric), np.logical_or))
            settings = self._settings(machine)
            init = arguments.as_start(machine, self.init, rows, settings, swap)
            rows = arguments.swapped(rows, swap)
            result = pipeline.fit(machine, rows, settings, weights=weights, init=init, progress=progress)
            self._longitude_first = swap
            self.local_centers_ = arguments.swapped(result.centers, swap)
            self._gather(machine, result)
        self.labels_ = result.labels
        self.distances_ = result.distances
        self.report_ = result.report
        self.inertia_ = result.report["cost"]
        self.n_iter_ = max(1, result.report["iterations"])
        arguments.warn(result.notes)
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """Collective. Fit, and return `labels_`."""
        return self.fit(X, sample_weight=sample_weight).labels_

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """Collective. Fit, and return `transform(X)`."""
        return self.fit(X, sample_weight=sample_weight).transform(X)

    def predict(self, X: Any) -> Array:
        """Collective. The nearest center of each of this rank's rows. It keeps no size limit."""
        check_is_fitted(self)
        with self._machine() as machine:
            return self._assign(machine, X, self._checked(machine, X)[0])[0]

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Collective. Minus the weighted sum of squared distances to the nearest centers, over all ranks."""
        check_is_fitted(self)
        with self._machine() as machine:
            rows, weights = self._checked(machine, X, sample_weight)
            if weights is not None and not (np.isfinite(weights) & (weights >= 0)).all():
                raise InputError("sample_weight must be finite and not negative")
            _, distances = self._assign(machine, X, rows)
            return -exact_sum(machine, distances if weights is None else distances * weights)

    def transform(self, X: Any) -> Array:
        """Local. The (rows, clusters) table of distances, which is large when k is."""
        check_is_fitted(self)
        metric, centers = self._metric, self._centers()
        rows = validate_data(
            self, arguments.as_numbers(X), reset=False, dtype="numeric", ensure_min_samples=0
        )
        return distance_table(self._latitude_first(X, rows), centers, metric)

    @property
    def _metric(self) -> str:
        """The fit's metric. A model that was only given centers has no report."""
        metric = self.report_["metric"] if hasattr(self, "report_") else self.metric
        Settings(k=1, metric=metric).check()
        return metric

    @property
    def _n_features_out(self) -> int:
        return len(self.cluster_centers_) if hasattr(self, "cluster_centers_") else self.report_["k"]

    @property
    def _lloyd_steps(self) -> int | None:
        return None if isinstance(self.init, str) or self.max_iter == MAX_ITER else self.max_iter

    def _warn_of_idle_parameters(self) -> None:
        """One warning for the scikit-learn parameters that are set as if they would change the result."""
        steps = self._lloyd_steps if self.refine else None
        reasons = {}
        if isinstance(self.init, str) and self.init == "random":
            reasons["init"] = "seeds come from facility location"
        if self.n_init not in ("auto", 1):
            reasons["n_init"] = "there is one run, and effort='best' lowers its cost"
        if self.max_iter not in (MAX_ITER, None, steps):
            reasons["max_iter"] = "it caps only the steps from given centers"
        if self.tol != TOL and not (steps and self.tol == 0):
            reasons["tol"] = "steps go on until no label changes" if steps else "effort decides when to stop"
        idle = [f"{name}={getattr(self, name)!r} has no effect ({why})" for name, why in reasons.items()]
        if idle:
            warnings.warn("; ".join(idle), stacklevel=3)

    def _machine(self) -> AbstractContextManager[Machine]:
        return library_machine(self.comm, self.threads, arguments.as_bytes(self.memory))

    def _checked(
        self, machine: Machine, X: Any, sample_weight: Any = None, reset: bool = False
    ) -> tuple[Array, Array | None]:
        with arguments.checked_together(machine):
            rows = validate_data(self, arguments.as_numbers(X), reset=reset, **arguments.array_rules(machine))
            weights = arguments.as_weights(sample_weight, len(rows))
        if reset:
            arguments.refuse_unlike_names(machine, getattr(self, "feature_names_in_", ()))
        return rows, weights

    def _settings(self, machine: Machine) -> Settings:
        if self.n_clusters is None:
            raise InputError("n_clusters must be a whole number of at least 1; got None")
        settings = Settings(
            k=self.n_clusters,
            min_size=self.min_size,
            effort=self.effort,
            seed=arguments.as_seed(machine, self.random_state),
            profile=self.profile,
            refine=self.refine,
            certify=self.certify,
            metric=self.metric,
            memory=arguments.as_bytes(self.memory),
            sigma=self.sigma,
            assignment=self.assignment,
            max_size=self.max_size,
            balanced=self.balanced,
            scratch=arguments.as_folder(self.scratch),
            max_iter=self._lloyd_steps,
        )
        settings.check()
        return settings

    def _gather(self, machine: Machine, result: Result) -> None:
        """Collective. Give every rank all the sizes and all the centers, as far as they fit its budget."""
        sizes = cluster_sizes(machine, result.labels, result.blocks)
        for name, shard in (("sizes_", sizes), ("cluster_centers_", self.local_centers_)):
            self.__dict__.pop(name, None)
            if machine.size == 1:
                setattr(self, name, shard)
            elif GATHER_COPIES * result.blocks.total * row_bytes(shard) <= machine.budget:
                setattr(self, name, all_gather(machine, shard, name))

    def _assign(self, machine: Machine, X: Any, rows: Array) -> tuple[Array, Array]:
        """Collective. Labels, and the terms of the cost."""
        Settings(k=1, assignment=self.assignment).check()
        rows, assignment = self._latitude_first(X, rows), self.assignment or "exact"
        return pipeline.assign(machine, rows, self._shard(machine), self._metric, assignment)

    def _latitude_first(self, X: Any, rows: Array) -> Array:
        """Places whose columns have no telling names are in the order of the fit's."""
        return arguments.swapped(rows, arguments.longitude_first(X, self._metric, self._longitude_first))

    def _centers(self) -> Array:
        """All the centers as the pipeline takes them. The user may have set them, in any form."""
        given = self.cluster_centers_
        centers = self._latitude_first(
            given, check_array(given, dtype=np.float64, input_name="cluster_centers_")
        )
        if self._metric == "cosine" and not np.allclose(np.einsum("ij,ij->i", centers, centers), 1, 0, 1e-6):
            return on_sphere(centers, "cosine", 0, "centers")
        return centers

    def _shard(self, machine: Machine) -> Array:
        if hasattr(self, "cluster_centers_"):
            return arguments.even_share(machine, self._centers())
        held = int(all_reduce(machine, len(self.local_centers_), step="centers held"))
        if held != self._n_features_out:
            raise InputError(
                f"these ranks hold {held:,} of the model's {self._n_features_out:,} centers; "
                "call it on all the ranks that fitted it"
            )
        return arguments.swapped(self.local_centers_, self._longitude_first)

    if not TYPE_CHECKING:  # or the type checker would accept any attribute

        def __getattr__(self, name):
            if name == "cluster_centers_" and "local_centers_" in vars(self):
                raise AttributeError(
                    "the centers do not fit one rank's memory budget, so there is no cluster_centers_; "
                    "use local_centers_, this rank's shard, or fit with more memory"
                )
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __sklearn_is_fitted__(self) -> bool:
        return "cluster_centers_" in vars(self) or "local_centers_" in vars(self)

    def __sklearn_clone__(self) -> Self:
        """A communicator cannot be copied, so clones share it."""
        bare = object.__new__(type(self))
        bare.__dict__.update(vars(self), comm=None)
        return BaseEstimator.__sklearn_clone__(bare).set_params(comm=self.comm)

    def __getstate__(self) -> dict[str, Any]:
        """A fitted model that has all its centers is saved without `comm`, and so loads anywhere."""
        state = dict(super().__getstate__())
        if "cluster_centers_" in state:
            state.update(comm=None, local_centers_=state["cluster_centers_"])
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Parameters that are newer than the pickle get their defaults."""
        super().__setstate__(vars(KMeans()) | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

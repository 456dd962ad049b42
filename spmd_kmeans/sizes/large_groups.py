"""Local search on one cell of large groups: Lloyd's steps under quotas, and trials that move a center."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from collectives.arrays import Array
from spmd_kmeans.geometry.means import group_means, paired_distances
from spmd_kmeans.refine.lloyd import to_sphere
from spmd_kmeans.sizes.limits import Limits
from spmd_kmeans.sizes.quotas import meet_quotas

AREA = 6  # the nearest groups that take part in a trial...
WIDEST_AREA = 20  # ...or as many as it takes to find rows for one more
TRIAL_STEPS = 6
LEAST_GAIN = 1e-5  # of the cost, for a step to be followed by another


class Solution(NamedTuple):
    labels: Array
    centers: Array
    errors: Array  # each row's weighted squared distance


def _survivors(centers: Array, sizes: Array, count: int) -> Array:
    """Which groups are left when the cheapest are merged into their nearest, until `count` remain."""
    gaps = np.stack([np.square(centers - center).sum(axis=1) for center in centers])
    np.fill_diagonal(gaps, np.inf)
    sizes, alive = sizes.copy(), np.arange(len(sizes))
    while len(alive) > count:
        gone = alive[(sizes[alive] * gaps[alive].min(axis=1)).argmin()]
        sizes[gaps[gone].argmin()] += sizes[gone]
        gaps[:, gone], alive = np.inf, alive[alive != gone]
    return alive


@dataclass(frozen=True)
class LargeGroups:
    """One cell's float64 points and positive weights."""

    points: Array
    weights: Array
    limits: Limits
    spherical: bool
    rng: np.random.Generator

    def regroup(self, labels: Array, n_groups: int, room: int, steps: int, trials: float) -> Array:
        """Local. Dense labels for `n_groups` groups, or with 0 (FREE) for at most `room`.

        The given labels are dense, with groups of any number and size. If they meet the limits already,
        the cost does not rise. `trials` is the number of trials for each group.
        """
        best = self._descend(self._first_centers(labels, n_groups, room), steps)
        n_trials = int(trials * len(best.centers) + self.rng.random())
        for _ in range(n_trials):
            if not best.errors.any():
                break
            best = self._try(best, bool(n_groups), room)
        return (self._descend(best.centers, steps) if n_trials else best).labels

    def _measure(self, labels: Array) -> Solution:
        centers = group_means(self.points, self.weights, labels, labels.max() + 1)[0]
        centers, distances = to_sphere(centers) if self.spherical else centers, np.empty(len(labels))
        paired_distances(self.points, centers, labels, distances)
        return Solution(labels, centers, distances * self.weights)

    def _assign(self, centers: Array, limits: Limits, prices: Array) -> Solution:
        lower, upper = (np.full(len(centers), min(limit, len(self.points))) for limit in limits)
        return self._measure(meet_quotas(self.points, self.weights, centers, lower, upper, prices))

    def _descend(self, centers: Array, steps: int) -> Solution:
        prices = np.zeros(len(centers) + 1)
        solution = self._assign(centers, self.limits, prices)
        for _ in range(steps - 1):
            before, solution = solution.errors.sum(), self._assign(solution.centers, self.limits, prices)
            if solution.errors.sum() >= before * (1 - LEAST_GAIN):
                break
        return solution

    def _part(self, members: Array, limits: Limits) -> "LargeGroups":
        return LargeGroups(self.points[members], self.weights[members], limits, self.spherical, self.rng)

    def _draw(self, odds: Array) -> int:
        running = np.cumsum(odds)
        return int(np.searchsorted(running, self.rng.random() * running[-1]))

    def _halve(self, solution: Solution, group: int) -> tuple[Array, Solution]:
        """A group's rows, and their best split found."""
        members = np.flatnonzero(solution.labels == group)
        far = self.points[members[self._draw(solution.errors[members])]]
        fewest = max(self.limits.lower, len(members) - self.limits.upper)
        part = self._part(members, Limits(min(fewest, len(members) // 2)))
        return members, part._descend(np.stack([solution.centers[group], far]), TRIAL_STEPS)

    def _first_centers(self, labels: Array, n_groups: int, room: int) -> Array:
        """Drop small groups, and split overfull or costly ones, until their number is right."""
        lower, upper = self.limits
        solution, sizes = self._measure(labels), np.bincount(labels)
        n_viable = int((sizes >= (lower / 2 if n_groups else lower)).sum())
        kept = np.argsort(-sizes, kind="stable")[: max(1, min(room, n_viable))]
        if n_splits := int((np.maximum(sizes - upper // 2 - 1, 0) // upper).sum()):
            kept = kept[_survivors(solution.centers[kept], sizes[kept], max(1, room - n_splits))]
        if len(kept) < len(sizes):
            solution = self._assign(solution.centers[kept], Limits(1), np.zeros(len(kept) + 1))
        while len(solution.centers) < (n_groups or room):
            sizes = np.bincount(solution.labels)
            ample = sizes >= 2 * lower
            if not (n_groups or ample.any()):
                break
            merits = np.where(ample, np.bincount(solution.labels, solution.errors), sizes - 2 * lower)
            parent = int(sizes.argmax() if sizes.max() > upper else merits.argmax())
            members, halves = self._halve(solution, parent)
            solution = self._replace(solution, members, np.array([parent]), halves)
        return solution.centers

    def _try(self, best: Solution, fixed: bool, room: int) -> Solution:
        """Split a group, close one, or both; solve their surroundings again; keep that if it pays."""
        sizes, site = np.bincount(best.labels), int(best.labels[self._draw(best.errors)])
        around = self._nearest(best.centers, site)[:WIDEST_AREA]
        enough = np.flatnonzero(np.cumsum(sizes[around] - self.limits.lower) >= self.limits.lower)
        only_opens = not fixed and len(enough) and len(sizes) < room and self.rng.random() < 0.7
        only_closes = not (fixed or only_opens) and self.rng.random() < 0.5
        if sizes[site] < 2 or not (only_opens or len(sizes) > 1):
            return best
        area, gone = around[: max(AREA, enough[0] + 1 if only_opens else 0)], [site]
        if not (only_opens or only_closes):
            others = np.delete(np.arange(len(sizes)), site) if self.rng.random() < 0.5 else area[1:]
            gone.append(int(self.rng.choice(others)))
            area = np.union1d(area, self._nearest(best.centers, gone[1])[:AREA])
        centers = best.centers[np.setdiff1d(area, gone)]
        if not only_closes:
            centers = np.concatenate([centers, self._halve(best, site)[1].centers])
        members = np.flatnonzero(np.isin(best.labels, area))
        found = self._part(members, self.limits)._descend(centers, TRIAL_STEPS)
        pays = found.errors.sum() < best.errors[members].sum()
        return self._replace(best, members, area, found) if pays else best

    @staticmethod
    def _nearest(centers: Array, group: int) -> Array:
        gaps = np.square(centers - centers[group]).sum(axis=1)
        gaps[group] = -1
        return np.argsort(gaps, kind="stable")

    @staticmethod
    def _replace(whole: Solution, members: Array, area: Array, part: Solution) -> Solution:
        """Put `part` in place of the groups in `area`, whose rows are `members`."""
        kept = np.ones(len(whole.centers), bool)
        kept[area] = False
        labels, errors = (np.cumsum(kept) - 1)[whole.labels], whole.errors.copy()
        labels[members], errors[members] = kept.sum() + part.labels, part.errors
        return Solution(labels, np.concatenate([whole.centers[kept], part.centers]), errors)

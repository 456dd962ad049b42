"""Run collected tests against mutants, each in a fork of a process that has all imports and kernels ready."""

import gc
import hashlib
import inspect
import json
import os
import pickle
import resource
import signal
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import pytest
from _pytest.runner import runtestprotocol
from numba.core.event import install_recorder

from mutation.faults import Mutant
from mutation.reach import (
    KERNELS,
    Reach,
    Tracer,
    can_interpret,
    in_turns,
    interpret_kernels,
    kernel_lines,
    lines_affected,
    quickest,
    recompile_kernels,
)

LARGEST_HEAP = 4 * 2**30
IDLE_LOOKS = 4
INTERPRETED_TRIES = 8  # times a mutant's seconds, that may go into finding tests for a file's kernels


class Record:
    """What has been measured, as lines of JSON, so that a later run does only the rest."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self.reaches: dict[str, dict[str, Reach]] = defaultdict(
            dict
        )  # by the file that is interpreted, or ""
        self.passed: dict[str, set[str]] = defaultdict(set)
        self.killers: dict[str, tuple[str, str]] = {}  # the test, and how it ended
        path.touch()
        for line in path.read_text().splitlines():
            self._learn(*json.loads(line))

    def _learn(self, kind: str, name: str, *facts) -> None:
        if kind == "reach":
            self.reaches[name][facts[0]] = Reach(set(facts[1]), facts[2])
        elif kind == "passed":
            self.passed[name].update(facts)
        else:
            self.killers[name] = facts

    def add(self, *entry) -> None:
        self._learn(*entry)
        with self._path.open("a") as file:
            print(json.dumps(entry, default=sorted), file=file)


def _in_a_fork(work: Callable[[], Iterator]) -> tuple[list, int]:
    """All that the work yields before it ends or dies, and the exit code."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            resource.setrlimit(resource.RLIMIT_DATA, (LARGEST_HEAP, LARGEST_HEAP))
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
            warnings.simplefilter("ignore")
            for value in work():
                os.write(writing, pickle.dumps(value))
            os._exit(0)
        finally:
            os._exit(1)
    os.close(writing)
    values = []
    with open(reading, "rb") as pipe:
        while pipe.peek(1):
            values.append(pickle.load(pipe))
    return values, os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])


def _limit(seconds: float) -> None:
    """End this process after so much CPU, or once it idles. Wall time would depend on the machine's load."""
    looks = [time.process_time()]

    def look(*_: object) -> None:
        looks.append(time.process_time())
        if len(looks) > IDLE_LOOKS and looks[-1] - looks[-1 - IDLE_LOOKS] < 0.003:
            signal.raise_signal(signal.SIGPROF)  # ranks wait for each other
        signal.alarm(1)

    signal.setitimer(signal.ITIMER_PROF, seconds)
    signal.signal(signal.SIGALRM, look)
    signal.alarm(1)


def _name(item: pytest.Function) -> str:
    """It changes when the test is edited, so that the record's word on the old one does not count."""
    return f"{item.nodeid} {hashlib.sha256(inspect.getsource(item.function).encode()).hexdigest()[:6]}"


class Trials:
    """A pytest plugin that takes over the running of the tests."""

    def __init__(self, mutants: list[Mutant], paths: list[str], seconds: float, record: Record) -> None:
        self.mutants, self.paths, self.seconds, self.record = mutants, paths, seconds, record
        self.tracer, self.parent = Tracer(paths), os.getpid()
        self.items: dict[str, pytest.Function] = {}
        self.warm: set[str] = set()
        self.kills: Counter = Counter()

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_makereport(self, call: pytest.CallInfo) -> None:
        if (
            call.excinfo
            and os.getpid() != self.parent
            and not call.excinfo.errisinstance(pytest.skip.Exception)
        ):
            os._exit(1)  # a report would take longer than most tests

    def _run(self, test: str) -> None:
        for report in runtestprotocol(self.items[test], log=False):
            if report.failed:
                pytest.exit(f"{test} fails without any mutant:\n{report.longreprtext}", 1)

    def _measure(self, test: str) -> Reach:
        with install_recorder("numba:compiler_lock") as compiles, self.tracer.following() as reach:
            self._run(test)
        if compiles.buffer and test not in self.warm:
            self.warm.add(test)
            self.tracer.forget()
            return self._measure(test)
        self.warm.add(test)
        return reach

    def _warm_up(self, tests: list[str]) -> None:
        for test in tests:
            if test not in self.warm:
                self._run(test)
                self.warm.add(test)
        self.tracer.forget()

    def _reaches(self, interpreted: str) -> dict[str, Reach]:
        return {test: reach for test, reach in self.record.reaches[interpreted].items() if test in self.items}

    def _measure_interpreted(self, path: str) -> None:
        """A test that then fails or takes too long counts as reaching nothing."""

        def measure(test: str) -> Iterator[Reach]:
            interpret_kernels(path)
            _limit(self.seconds)
            yield self._measure(test)

        callers = {
            test: reach for test, reach in self._reaches("").items() if f"{path}:{KERNELS}" in reach.lines
        }
        left = INTERPRETED_TRIES * self.seconds
        for test in in_turns(callers):
            if left > 0 and callers[test].cost() < self.seconds:
                if test not in self.record.reaches[path]:
                    self._warm_up([test])
                    found, _ = _in_a_fork(partial(measure, test))
                    self.record.add("reach", path, test, *(found or [(set(), {"": self.seconds})])[0])
                left -= self.record.reaches[path][test].cost()

    def _try(self, mutant: Mutant) -> None:
        lines = lines_affected(mutant, self.paths)
        in_kernel = not lines.isdisjoint(kernel_lines(mutant.path))
        interpreted = mutant.path if in_kernel and can_interpret(mutant.path) else ""
        if interpreted:
            self._measure_interpreted(interpreted)
        elif in_kernel:
            lines.add(f"{mutant.path}:{KERNELS}")
        reaches = {
            test: reach
            for test, reach in self._reaches(interpreted).items()
            if not lines.isdisjoint(reach.lines)
            or not set(mutant.constants).isdisjoint(self.items[test].function.__code__.co_names)
        }
        tests = [
            test for test in quickest(reaches, self.seconds) if test not in self.record.passed[mutant.key]
        ]
        if not tests:
            return
        tests.sort(
            key=lambda test: (reaches[test].cost() + 0.01) / (0.1 + self.kills[mutant.statement, test])
        )
        self._warm_up(tests)

        def trial() -> Iterator[str]:
            mutant.install()
            if interpreted:
                interpret_kernels(interpreted)
            elif in_kernel:
                recompile_kernels(mutant)
            for test in tests:
                _limit(1 + 5 * reaches[test].cost())
                self._run(test)
                yield test

        gc.freeze()  # or the fork's collector copies every page
        passed, code = _in_a_fork(trial)
        if code:
            self.kills[mutant.statement, killer := tests[len(passed)]] += 1
            ending = "ran away" if -code == signal.SIGPROF else "failed"
            self.record.add("killed", mutant.key, killer, ending)
        else:
            self.record.add("passed", mutant.key, *passed)

    def _check_alone(self, test: str) -> None:
        """A test that needs others to run before it would kill every mutant."""

        def trial() -> Iterator[None]:
            _limit(1 + 5 * self.record.reaches[""][test].cost())
            yield self._run(test)

        self._warm_up([test])
        if _in_a_fork(trial)[1]:
            pytest.exit(f"{test} fails alone, without any mutant", 1)

    def pytest_runtestloop(self, session: pytest.Session) -> bool:
        if session.testsfailed:
            pytest.exit("some tests cannot be collected", 1)
        self.items = {_name(item): item for item in session.items}
        for module in {item.module for item in session.items}:
            for name, value in list(vars(module).items()):
                if hasattr(value, "cache_clear") and callable(value):
                    setattr(module, name, self.tracer.cached(value.__wrapped__))
        for test in self.items:
            if test not in self.record.reaches[""]:
                self.record.add("reach", "", test, *self._measure(test))
        killers = {key: how for key, how in self.record.killers.items() if how[0] in self.items}
        self.record.killers = killers
        for mutant in sorted(self.mutants, key=lambda mutant: mutant.key):  # so any first part is a sample
            if mutant.key not in self.record.killers:
                self._try(mutant)
        for test in {test for test, _ in killers.values()}:
            self._check_alone(test)
        return True

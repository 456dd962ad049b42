"""Which lines each test reaches and what it costs, and so which tests a mutant gets."""

import ast
import re
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import NamedTuple

from numba.core.caching import NullCache
from numba.core.registry import CPUDispatcher

from mutation.faults import ROOT, Mutant, lines_of, statements_of

KERNELS = 0  # as a line number, it stands for a call of any compiled code of that file


class Reach(NamedTuple):
    lines: set[str]  # as "path:line"
    seconds: dict[str, float]  # of CPU: under "" its own, and that of each cached value that it uses

    def cost(self, paid: Iterable[str] = ()) -> float:
        return sum(seconds for name, seconds in self.seconds.items() if not name or name not in paid)


@cache
def _files_of(kernel: CPUDispatcher) -> set[str]:
    function = kernel.py_func
    used = map(function.__globals__.get, function.__code__.co_names)
    called = [other for other in used if isinstance(other, CPUDispatcher) and other is not kernel]
    return {function.__code__.co_filename.removeprefix(f"{ROOT}/")}.union(*map(_files_of, called))


def interpret_kernels(path: str) -> None:
    """From now on, run as Python whatever kernel has code of this file. A compile would take seconds."""
    compiled = CPUDispatcher.__call__

    def call(kernel: CPUDispatcher, *arguments: object) -> object:
        return kernel.py_func(*arguments) if path in _files_of(kernel) else compiled(kernel, *arguments)

    CPUDispatcher.__call__ = call


def can_interpret(path: str) -> bool:
    """Vector instructions exist only in compiled code."""
    return not any(re.match(r"from spmd_kmeans.kernels.(simd|tiles)", line) for line in lines_of(path))


def recompile_kernels(mutant: Mutant) -> None:
    """Those of its file that it can change, without the cache on disk."""
    name = getattr(mutant.statement, "name", None)
    for kernel in vars(mutant.module).values():
        if isinstance(kernel, CPUDispatcher) and mutant.path in _files_of(kernel):
            kernel._cache = NullCache()
            if name in (None, kernel.__name__, *kernel.py_func.__code__.co_names):
                kernel.recompile()


class Tracer:
    """Follows tests through the given files, on all threads."""

    def __init__(self, paths: Iterable[str]) -> None:
        self._paths = {str(ROOT / path): path for path in paths}
        self._lines: set[tuple[str, int]] = set()
        self._seconds: dict[str, float] = {"": 0}
        self._caches: list[dict] = []

    def _on_call(self, frame, *_) -> Callable | None:
        return self._on_line if frame.f_code.co_filename in self._paths else None

    def _on_line(self, frame, *_) -> Callable:
        self._lines.add((self._paths[frame.f_code.co_filename], frame.f_lineno))
        return self._on_line

    def cached(self, function: Callable) -> Callable:
        """Like `functools.cache`, but each test that uses a value reaches the lines that made it."""
        self._caches.append(values := {})

        def call(*arguments: object) -> object:
            if arguments not in values:
                outer, start = (self._lines, self._seconds), time.process_time()
                self._lines, self._seconds = set(), {"": 0}
                try:
                    value, spent = function(*arguments), time.process_time() - start
                    own = spent + self._seconds.pop("")
                    values[arguments] = (
                        value,
                        self._lines,
                        self._seconds | {f"{function.__name__}{arguments}": own},
                    )
                finally:
                    self._lines, self._seconds = outer
                self._seconds[""] -= spent
            value, lines, seconds = values[arguments]
            self._lines |= lines
            self._seconds |= seconds
            return value

        return call

    def forget(self) -> None:
        """Empty those caches."""
        for values in self._caches:
            values.clear()

    @contextmanager
    def following(self) -> Iterator[Reach]:
        """The reach is complete when the block ends."""
        reach, plain, start = Reach(set(), {}), CPUDispatcher.__call__, time.process_time()
        self._lines, self._seconds = set(), {"": 0}

        def call(kernel: CPUDispatcher, *arguments: object) -> object:
            self._lines.update((path, KERNELS) for path in _files_of(kernel))
            return plain(kernel, *arguments)

        CPUDispatcher.__call__ = call
        threading.settrace(self._on_call)
        sys.settrace(self._on_call)
        try:
            yield reach
        finally:
            sys.settrace(None)
            threading.settrace(None)
            CPUDispatcher.__call__ = plain
        self._seconds[""] += time.process_time() - start
        reach.lines.update(f"{path}:{line}" for path, line in self._lines)
        reach.seconds.update(self._seconds)


def lines_affected(mutant: Mutant, paths: Iterable[str]) -> set[str]:
    """Those of the mutated statement or, for a constant or a class's default, those that name it."""
    top, module = mutant.statement, mutant.path.removesuffix(".py").rpartition("/")[2]
    around = [
        node
        for node in ast.walk(top)
        if isinstance(node, ast.stmt) and node.lineno <= mutant.line <= node.end_lineno
    ]
    if any(isinstance(node, ast.FunctionDef) for node in around):
        inner = around[-1]
        is_header = isinstance(inner, ast.If | ast.For | ast.While | ast.With)
        end = inner.body[0].lineno if is_header else inner.end_lineno + 1
        return {f"{mutant.path}:{line}" for line in range(inner.lineno, end)}
    named, imports = (
        re.compile(rf"\b({'|'.join(mutant.constants or [top.name])})\b"),
        re.compile(rf" *from .*\b{module}\b"),
    )
    return {
        f"{path}:{number}"
        for path in paths
        if path == mutant.path or any(map(imports.match, lines_of(path)))
        for number, line in enumerate(lines_of(path), 1)
        if named.search(line)
    }


@cache
def kernel_lines(path: str) -> set[str]:
    return {
        f"{path}:{line}"
        for statement in statements_of(path)
        if any(
            re.search("kernel|inlined", ast.unparse(each))
            for each in getattr(statement, "decorator_list", ())
        )
        for line in range(statement.lineno, statement.end_lineno + 1)
    }


def in_turns(reaches: dict[str, Reach]) -> list[str]:
    """The quickest tests first, but the n-th case of a test function counts as n times as slow."""
    turns, cases = {}, Counter()
    for test in sorted(reaches, key=lambda test: reaches[test].cost()):
        cases[function := re.split(r"[\[ ]", test)[0]] += 1
        turns[test] = cases[function] * reaches[test].cost()
    return sorted(turns, key=turns.get)


def quickest(reaches: dict[str, Reach], seconds: float) -> list[str]:
    """As many of these tests as fit in the time. If none does, one may take five times as long."""
    chosen, paid, ordered = [], set(), in_turns(reaches)
    for test in ordered:
        if (cost := reaches[test].cost(paid)) <= seconds:
            chosen.append(test)
            paid.update(reaches[test].seconds)
            seconds -= cost
    return chosen or [test for test in ordered[:1] if reaches[test].cost() <= 5 * seconds]

"""Sizes, the refusal, the meter and `plan`. `benchmarks/memory.py` compares the estimate with real runs."""

import re
import sys
import tracemalloc

import numpy as np
import pytest
from jobs import ROOT, succeed

from collectives import BudgetError, InputError, Machine, simulate
from spmd_kmeans import pipeline
from spmd_kmeans.cli import main
from spmd_kmeans.core.memory import (
    MemoryMeter,
    Shape,
    estimate_rank_bytes,
    require_enough_ranks,
    sigma_budget,
)
from spmd_kmeans.core.settings import Settings
from spmd_kmeans.core.units import parse_size

METER = """
import numpy as np
from collectives import Machine
from spmd_kmeans.core.memory import MemoryMeter
np.ones(100 * 2**17)  # an earlier, higher peak
rows = np.ones(10 * 2**17)
for mebibytes in (40, 160):
    meter = MemoryMeter(Machine(), rows)
    work = np.ones(mebibytes * 2**17)
    if mebibytes > 100:
        del work
    print(meter.peak() / 2**20)
    work = None
"""


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("128MiB", 2**27),
        ("1.5g", 3 * 2**29),
        ("2 GB", 2 * 10**9),
        ("4096", 4096),
        ("10K", 10240),
        (".5Ti", 2**39),
    ],
)
def test_sizes(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize("text", ["", "0", "-1G", "lots", "1e9", "1.2.3M", "5 XB", "inf", "9" * 5000])
def test_what_is_no_size(text):
    with pytest.raises(InputError, match="512MiB"):
        parse_size(text)


def test_sigma_gives_256_n_to_the_sigma_records():
    assert sigma_budget(10**6, 2, 0.5) == 256 * 1000 * (16 + 64)
    assert sigma_budget(2**16, 10, 0.75) == 256 * 2**12 * (80 + 64)


def test_too_few_ranks_is_a_refusal_that_says_how_many_would_do():
    rows, settings = (
        np.random.default_rng(0).normal(size=(6000, 16)),
        Settings(k=20, memory=2**20, effort="fast"),
    )

    def program(machine):
        own = np.array_split(rows, machine.size)[machine.rank]
        return pipeline.fit(machine, own, settings).report["peak_rank_bytes"]

    with pytest.raises(BudgetError, match=r"the budget is 1 MiB; use at least \d+ ranks") as caught:
        simulate(1, program)
    ranks = int(re.search(r"at least (\d+)", str(caught.value)).group(1))
    assert 2 <= ranks <= 10
    assert rows.nbytes / ranks < max(simulate(ranks, program)) <= 2**20


def test_the_refusal_counts_more_than_the_input():
    with pytest.raises(BudgetError, match="at least"):  # 80 MB of input, but some 200 bytes of work a row
        require_enough_ranks(Machine(budget=2**29), 10**7, 2, 4, Settings(k=1000))


def test_the_meter_reports_resident_growth_and_the_input():
    below_an_earlier_peak, freed_again = map(float, succeed([sys.executable, "-c", METER]).stdout.split())
    assert below_an_earlier_peak == pytest.approx(50, rel=0.1)
    assert freed_again == pytest.approx(170, rel=0.1)


def test_simulated_ranks_report_the_largest_ledger():
    def program(machine):
        meter = MemoryMeter(machine)
        machine.require(1000 * (machine.rank + 1), "a table")
        return meter.peak()

    assert simulate(3, program) == [3000] * 3


def test_plan_gives_the_fewest_ranks_that_fit_as_the_docs_show(capsys):
    page = (ROOT / "docs" / "cluster.md").read_text()
    line, shown = re.search(
        r"spmd-kmeans (plan --rows .*?)\n```\s+```text\n(.*?)```", page, re.DOTALL
    ).groups()
    assert main(line.split()) == 0
    assert capsys.readouterr().out == shown
    ranks, settings = int(re.search(r"--ntasks=(\d+)", shown).group(1)), Settings(k=10**6, memory=2**32)
    fewer, enough = (
        estimate_rank_bytes(Shape(10**8, 128, 4, True), 10**6, count, settings)
        for count in (ranks - 1, ranks)
    )
    assert enough <= 2**32 < fewer


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("--rows 5 --dims 2 -k 6 --memory 1G", "more than the 5 rows"),
        ("--rows 1e9 --dims 2 -k 6 --memory 1K", "no number of ranks"),
        ("--rows 5 --dims 2 -k 2 --memory much", "not a size"),
    ],
)
def test_plan_refuses(capsys, line, words):
    assert main(["plan", *line.split()]) == 2
    assert words in capsys.readouterr().err


def test_plan_with_scratch_needs_fewer_ranks_and_gives_the_disk(capsys):
    def plan(*options):
        assert main(["plan", "--rows=1e8", "--dims=1024", "-k=100000", "--memory=4G", *options]) == 0
        shown = capsys.readouterr().out
        return int(re.search(r"--ntasks=(\d+)", shown).group(1)), shown

    (in_memory, _), (ranks, shown) = plan(), plan("--scratch", "my disk")
    assert ranks < in_memory / 5
    assert "--scratch 'my disk' " in shown
    assert float(re.search(r"Scratch: (\S+) GiB", shown).group(1)) == pytest.approx(
        4096e8 / ranks / 2**30, 1e-3
    )
    assert main(["plan", "--rows=9", "--dims=2", "-k=2", "--memory=4G", "--scratch=a\nreboot"]) == 2


def test_the_estimate_covers_the_widened_copy_of_few_rows():
    rows = np.random.default_rng(0).integers(0, 256, (8000, 512), np.uint8)
    settings = Settings(k=20, effort="fast", memory=2**26)
    pipeline.fit(Machine(), rows, settings)  # loads the kernels
    tracemalloc.start()
    try:
        pipeline.fit(Machine(), rows, settings)
        peak = rows.nbytes + tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= estimate_rank_bytes(Shape(*rows.shape, 1, True), 20, 1, settings) <= 1.5 * peak

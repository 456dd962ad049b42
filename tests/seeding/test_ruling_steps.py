"""The rates, radii and numbers of turns that the ruling sets' bounds rest on, on one rank.

A wrong one of these still gives a valid ruling set, only later or with a weaker promise.
"""

import math
from dataclasses import replace

import numpy as np
import pytest

from collectives import Blocks, Machine, simulate
from spmd_kmeans.kernels.draws import random_bits, subseed, uniform
from spmd_kmeans.seeding.graph import hops
from spmd_kmeans.seeding.ruling import gather, mis, power, weighted

N = 256
IDS = np.arange(N)
NAMES, EVERYONE = random_bits(7, IDS), np.ones(N, bool)
# Degrees from about 1 to 100.
ADJACENT = np.tril(np.random.default_rng(0).random((N, N)) < np.outer(IDS, IDS) ** 2 / N**4 + 0.005, -1)
ADJACENT |= ADJACENT.T


def graph_of(tails, heads, n=N):
    machine = Machine()
    return hops.Graph(machine, Blocks.even(machine, n), tails, heads)


def path():
    return graph_of(IDS[1:], IDS[:-1])


def arcs():
    machine = Machine()
    return gather.Arcs(machine, Blocks.even(machine, N), *np.nonzero(ADJACENT))


def recorded(monkeypatch, module, name, stand_in=None):
    """The arguments of each call from now on."""
    calls, function = [], stand_in or getattr(module, name)

    def call(*given):
        calls.append([each.copy() if isinstance(each, np.ndarray) else each for each in given])
        return function(*given)

    monkeypatch.setattr(module, name, call)
    return calls


def test_radii_and_phase_lengths_by_hand():
    assert [power.ruling_radius(n) for n in (1, 2**16, 2**17, 2**256, 2**257)] == [2, 2, 3, 3, 4]
    assert [mis.phase_length(degree) for degree in (0, 2, 3, 16, 17, 512, 513)] == [1, 1, 2, 2, 3, 3, 4]


@pytest.mark.parametrize("length", [1, 2, 3])
def test_sparsified_phases_do_what_the_whole_graph_would(length):
    """Ghaffari's iterations with every neighbour read, except by a node that stalls."""
    states, remaining = mis.new_states(NAMES, IDS % 9 > 0), arcs().among(IDS % 9 > 0)
    undecided, joined, chances = IDS % 9 > 0, ~EVERYONE, np.full(N, 0.5)

    def drawn(iteration, draw):
        return undecided & (uniform(subseed(iteration, "mis", draw), NAMES) < chances)

    for start in range(0, 6, length):
        remaining = mis.sparsified_phase(remaining, states, range(start, start + length))
        stalled = ADJACENT @ (chances * undecided) >= 4**length
        for iteration in range(start, start + length):
            estimate = np.median([ADJACENT @ (1 * drawn(iteration, draw)) for draw in range(3)], axis=0)
            chances = np.where(stalled | (estimate >= 2), chances / 2, np.minimum(0.5, 2 * chances))
            marked = drawn(iteration, 3) & ~stalled
            joined |= marked & ~(ADJACENT @ marked)
            undecided &= ~joined & (stalled | ~(ADJACENT @ joined))
        undecided &= ~(ADJACENT @ joined)
        np.testing.assert_array_equal(states[:, mis.STATUS] == mis.IN, joined)
        np.testing.assert_array_equal(states[:, mis.STATUS] == mis.UNDECIDED, undecided)
        np.testing.assert_array_equal(0.5 ** states[undecided, mis.HALVINGS], chances[undecided])


def test_the_mis_runs_log_degree_iterations_and_then_takes_the_lowest_names(monkeypatch):
    phases = recorded(monkeypatch, mis, "sparsified_phase", lambda arcs, *_: arcs)
    chosen = mis.independent_set(arcs(), EVERYONE, NAMES, 500)
    assert [call[2] for call in phases] == [range(3), range(3, 6), range(6, 9)]
    greedy = ~EVERYONE
    for node in np.argsort(NAMES.view(np.int64)):
        greedy[node] = not (ADJACENT[node] & greedy).any()
    np.testing.assert_array_equal(chosen, greedy)


def test_the_greedy_finish_goes_on_until_a_long_chain_is_decided(monkeypatch):
    phases = recorded(monkeypatch, mis, "sparsified_phase", lambda arcs, *_: arcs)
    chain = replace(
        arcs(), tails=np.repeat(IDS[:40], 2)[1:-1], heads=(IDS[:40, None] + [-1, 1]).ravel()[1:-1]
    )
    chosen = mis.independent_set(chain, IDS < 40, IDS, 1)
    np.testing.assert_array_equal(chosen, (IDS < 40) & (IDS % 2 == 0))
    assert [call[2] for call in phases] == [range(1)]


@pytest.mark.parametrize(("leaves", "length", "stalls"), [(7, 1, 0), (8, 1, 1), (31, 2, 0), (32, 2, 1)])
def test_a_node_stalls_once_its_neighbours_chances_add_up_to_four_to_the_phase_length(leaves, length, stalls):
    hub, rim, states = np.zeros(leaves, int), IDS[1 : leaves + 1], mis.new_states(NAMES, leaves >= IDS)
    star = replace(arcs(), tails=np.append(hub, rim), heads=np.append(rim, hub))
    mis.sparsified_phase(star, states, range(length))
    assert states[:, mis.STALLED].tolist() == [stalls] + [0] * (N - 1)


@pytest.mark.parametrize(("degree", "growth", "n_rates"), [(3, 2, 1), (100, 2, 5), (2000, 4, 5), (40, 3, 2)])
def test_sparsifying_samples_at_rising_rates(monkeypatch, degree, growth, n_rates):
    undecided, joined, steps = IDS % 9 > 0, ~EVERYONE, recorded(monkeypatch, power, "_sample")
    found = power.sparsify(arcs().among(undecided), undecided, NAMES, N, degree, growth)
    for index in range(1, n_rates + 1):
        rate = growth**index * math.log(N) / degree
        assert (rate >= 1) == (index == n_rates)
        assert steps[index - 1][1] == pytest.approx(min(rate, 1)) and len(steps) == n_rates
        joined |= undecided & (uniform(subseed(growth, "sparsify", index), NAMES) < rate)
        undecided &= ~joined & ~(ADJACENT @ joined)
    np.testing.assert_array_equal(found, joined)


def test_sparsifying_gathers_only_the_arcs_to_nodes_that_it_can_sample(monkeypatch):
    runs = recorded(monkeypatch, power, "run_locally")
    power.sparsify(arcs(), EVERYONE, NAMES, N, 500, 2)
    draws = [uniform(subseed(2, "sparsify", index), NAMES) / 2**index for index in (1, 2, 3)]
    awake = np.min(draws, axis=0) < math.log(N) / 500
    np.testing.assert_array_equal([runs[0][0].tails, runs[0][0].heads], np.nonzero(ADJACENT & awake))


def test_sample_and_gather_sparsifies_beta_less_one_times(monkeypatch):
    stages, last = recorded(monkeypatch, power, "sparsify"), recorded(monkeypatch, mis, "independent_set")
    power.sample_and_gather(arcs(), EVERYONE, NAMES, 2**20, 2.0**16)
    log_n = math.log(2**20)
    assert [call[-2:] for call in stages] == [[2**16, 16], [16 * log_n, 8]]
    assert last[0][-1] == 8 * log_n and (stages[0][2] != stages[1][2]).all()


def test_degree_reduction_marks_at_rising_rates_and_retires_what_its_rulers_reach(monkeypatch):
    n, nothing = 2**16, np.zeros(0, np.int64)
    monkeypatch.setattr(power, "induced_power", lambda *_: None)
    phases = recorded(monkeypatch, power, "sample_and_gather", lambda _, marked, *rest: marked & False)
    searches = recorded(monkeypatch, power, "reached", lambda _, rulers, *rest: rulers)
    power.ruling_set(graph_of(nothing, nothing, n), np.ones(n, bool), random_bits(0, np.arange(n)), n, 5)
    rates = [math.log(n) / 4096, math.log(n) / 256, math.log(n) / 16, 1]
    assert [call[1].mean() for call in phases] == pytest.approx(rates, rel=0.2)
    assert [call[-1] for call in phases] == pytest.approx([16 * math.log(n)] * 4)
    assert [call[-2:] for call in searches] == [[15, 5]] * 4


def test_lists_of_neighbours_grow_by_a_power(monkeypatch):
    tries = recorded(monkeypatch, power, "smallest")
    star = power.induced_power(graph_of(IDS[1:], IDS[1:] * 0), EVERYONE, 2)
    assert len(star.tails) == N * (N - 1) and [call[2] for call in tries] == [53, 143, 495]


def test_a_search_reaches_exactly_its_hops_and_stops_when_all_are_found():
    graph = path()
    np.testing.assert_array_equal(hops.reached(graph, IDS == 0, IDS > 1, 12, 3), (IDS > 1) & (IDS <= 12))
    before = graph.machine.ledger.rounds
    hops.reached(graph, IDS == 0, IDS <= 3, 12, 3)
    assert graph.machine.ledger.rounds - before == 1 + 3 * 2 + 1


def test_a_luby_step_marks_about_ln_n_nodes_of_each_class_in_a_neighbourhood():
    ids = np.arange(200 * 120)
    stars, alive = graph_of(ids, ids // 120 * 120, len(ids)), (ids % 4 == 1)[:, None] == [True, False]
    marked = weighted.luby_step(stars, alive, random_bits(0, ids), 2**20, 2, 0)
    assert (marked <= alive).all()
    assert marked.sum(axis=0) / 200 == pytest.approx([math.log(2**20)] * 2, rel=0.07)


def test_luby_steps_run_log_log_n_times_on_each_weight_class(monkeypatch):
    steps = recorded(monkeypatch, weighted, "luby_step", lambda _, alive, *rest: alive & (IDS == 1)[:, None])
    weights = np.array([0, 1, 2, 3, 4, 7, 2**62, 1])[IDS % 8]
    marks = weighted.luby_marks(path(), weights, NAMES, 2**16, 5)
    assert [call[-2:] for call in steps] == [[10, iteration] for iteration in range(5)]
    classes = np.column_stack([(low <= weights) & (weights // 2 < low) for low in (1, 2, 4, 2**62)])
    np.testing.assert_array_equal(steps[0][1], classes)
    classes[:22, 0] = False  # within 4t hops of the mark, in its class alone
    np.testing.assert_array_equal(steps[1][1], classes)
    np.testing.assert_array_equal(marks, IDS == 1)


def test_the_clean_up_gets_the_members_beyond_five_t_hops(monkeypatch):
    monkeypatch.setattr(weighted, "luby_marks", lambda *_: IDS == 0)
    sets, clean_up = (
        recorded(monkeypatch, weighted, "independent_set"),
        recorded(monkeypatch, weighted, "ruling_set"),
    )
    weighted.weighted_ruling_set(path(), IDS % 7 < 6, IDS, NAMES, N, 3)
    np.testing.assert_array_equal(clean_up[0][1], (IDS % 7 < 6) & (IDS > 15))
    assert sets[0][-1] == 8**2


def test_all_ranks_stop_gathering_when_one_answer_would_not_fit():
    def program(machine):
        own = (IDS[:100] * 0, IDS[:100]) if machine.rank == 0 else (IDS[-1:], IDS[:1])
        return gather.gather(gather.Arcs(machine, Blocks.even(machine, N), *own), 8)[1]

    assert simulate(2, program, 99 * gather.BYTES_AN_ARC) == [1, 1]


def test_a_hop_books_its_edges_and_copies_and_takes_two_rounds_a_tree_level():
    graph = path()
    hops.minima(graph, np.zeros((N, 10), np.int64), 1)
    assert graph.machine.ledger.peak_bytes == (24 + 24) * (N - 1) + 4 * N * 80

    def rounds(machine):
        blocks = Blocks.even(machine, 6)
        star = hops.Graph(machine, blocks, np.arange(blocks.n_local), blocks.ids * 0)
        before = machine.ledger.rounds
        hops.minima(star, blocks.ids, 1)
        return machine.ledger.rounds - before

    assert [simulate(ranks, rounds, 8192)[0] for ranks in (2, 3, 4, 5)] == [2, 4, 4, 6]  # the fan-in is 2

"""The search's path, on scores that are known functions of a model."""

import tracemalloc

import pytest

from cvvb.search.strategy import Search
from cvvb.study import load_study
from support import calibration as cases

TABLE = cases.lba_table(0, {}, 4, 400, "EFGHIJKL")
TRUTH = {("c", "E"), ("v", "F"), ("v", "G"), ("tau", "H")}


def space_of(factors="EFGH", max_models=500, width=8, **more):
    models = {name: {"any": list(factors)} for name in ("c", "A", "tau", "s")}
    study = cases.lba_study(**models, v={"always": "M", "any": list(factors)}, **more)
    return load_study(study | {"search": {"max_models": max_models, "width": width}}, TABLE).space


def terms(space, point):
    formulas = space.grid.model(point).formulas
    return {(p, name) for p, formula in formulas.items() for name in formula.names} - {("v", "M")}


def additive(found):
    return 50 * len(found & TRUTH) + 1.0 * len(found - TRUTH)


def valley(found):
    """E in tau does most of what E in c does, and with both, neither is determined."""
    is_in = {parameter for parameter, name in found if name == "E"} & {"c", "tau"}
    gain = {"": 0, "tau": 60, "c": 30 + 60 * (("v", "F") in found), "ctau": 20}
    return gain["".join(sorted(is_in))] + 50 * (("v", "F") in found) - 2 * len(found)


def explore(space, score, seed=0):
    search, rounds = Search(space, seed), []
    for _, points in search.rounds():
        assert not search.elpd.keys() & points
        search.elpd |= {point: score(terms(space, point)) for point in points}
        rounds.append(points)
    return search, rounds


def test_it_finds_the_truth_and_leaves_out_what_gains_next_to_nothing():
    space = space_of()
    search, rounds = explore(space, additive)
    assert (terms(space, search.leader), search.ended) == (TRUTH, "converged")
    assert len(space.steps(search.leader)) == 20
    assert search.elpd.keys() >= set(space.steps(search.leader))
    assert len(search.elpd) < 300
    assert min(map(len, rounds)) >= 8


def test_it_finds_nothing_where_there_is_nothing():
    space = space_of()
    assert terms(space, explore(space, lambda found: hash(len(found)) % 3)[0].leader) == set()


def test_a_swap_crosses_a_valley_that_no_step_does():
    space = space_of()
    assert terms(space, explore(space, valley)[0].leader) == {("c", "E"), ("v", "F")}


def test_the_path_depends_on_the_seed_alone_and_a_larger_budget_extends_it():
    whole, again, other = (explore(space_of(), additive, seed)[1] for seed in (0, 0, 1))
    assert whole == again != other
    space = space_of(max_models=90)
    search = explore(space, additive)[0]
    assert (search.ended, len(search.elpd) <= 90) == ("budget", True)
    assert search.elpd.keys() >= set(space.steps(search.leader))
    assert search.elpd.keys() < {point for points in whole for point in points}


@pytest.mark.parametrize("most", [1, 5, 30])
def test_no_budget_is_overspent(most):
    search = explore(space_of(max_models=most), additive)[0]
    assert (len(search.elpd), search.ended) == (most, "budget")


def test_rounds_are_as_wide_as_asked():
    assert {len(points) for points in explore(space_of(width=100), additive)[1][:2]} == {100}


def test_excluded_and_failed_models_are_passed_by():
    space = space_of(exclude=[{"c": "1", "tau": "1"}, {"v": "M*F"}])
    search = explore(space, lambda found: float("nan") if ("A", "E") in found else additive(found))[
        0
    ]
    assert not any(map(space.grid.is_excluded, search.elpd))
    assert terms(space, search.leader) == TRUTH


def test_a_space_is_never_listed():
    tracemalloc.start()
    space = space_of("EFGHIJKL", max_models=100)
    search = explore(space, additive)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (space.grid.size, len(search.elpd) <= 100) == (2**40, True)
    assert peak < 2**26

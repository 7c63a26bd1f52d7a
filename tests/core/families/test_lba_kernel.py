import itertools
import os
import platform
import subprocess
import sys
from pathlib import Path

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cvvb_core.arrays import LANES, LOG_ZERO
from cvvb_core.families.lba import LBA
from cvvb_core.posterior.problem import Problem
from support.toy import MODEL, blank, exact_log_density, kernel


def close(value, exact, tolerance):
    return abs(value - float(exact)) <= tolerance * max(1, abs(float(exact)))


def test_log_density_matches_mpmath_from_far_tails_to_a_vanishing_start_range():
    cases = list(
        itertools.product(
            [1e-4, 0.02, 0.3, 3, 300],  # decision time
            [1e-6, 0.5, 8],  # c
            [1e-13, 1e-6, 2e-3, 0.03, 0.6, 12],  # A
            [(0.01, 9), (3, 1), (40, 25)],  # v
            [0.2, 1.3],  # the loser's s
        )
    )
    rt = [0.25 + case[0] for case in cases]
    linked = [np.log([c, c, A, *v, s, 0.25]) for _, c, A, v, s in cases]
    values, _ = kernel(LBA(), rt, linked)
    for time, row, value in zip(rt, linked, values, strict=True):
        assert close(value, exact_log_density(time, row), 1e-8), (time, np.exp(row))


@st.composite
def trials_of(draw):
    n = draw(st.integers(2, 4))
    ranges = [(-3, 1.5)] * n + [(-16, 2)] + [(-2, 2)] * n + [(-1, 1)] * (n - 1) + [(-4, -1)]
    linked = [draw(st.floats(low, high)) for low, high in ranges]
    return np.exp(linked[-1]) + np.exp(draw(st.floats(-4, 2))), linked


@settings(max_examples=60, derandomize=True, deadline=None)
@given(trials_of(), st.booleans())
def test_value_and_gradient_match_mpmath_for_any_number_of_responses(trial, truncated):
    rt, linked = trial
    (value,), (gradient,) = kernel(LBA(truncated_drift=truncated), [rt], [linked])
    assert close(value, exact_log_density(rt, linked, truncated), 1e-8)
    with mp.workdps(90):
        for d, found in enumerate(gradient):
            up, down = (
                [mp.mpf(x) + (i == d) * h for i, x in enumerate(linked)] for h in (1e-20, -1e-20)
            )
            rise = exact_log_density(rt, up, truncated) - exact_log_density(rt, down, truncated)
            assert close(found, rise / 2e-20, 1e-6)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(trials_of())
def test_float32_lanes_follow_float64(trial):
    rt, linked = trial
    (value,), (gradient,) = kernel(LBA(), [rt], [linked])
    (rough,), (rough_gradient,) = kernel(LBA(), [rt], [linked], precise=False)
    assert close(rough, value, 2e-3)
    assert np.abs(rough_gradient - gradient).max() <= 1e-2 * max(1, np.abs(gradient).max())


@pytest.mark.parametrize("precise", [True, False])
def test_a_response_before_tau_is_impossible_and_has_no_gradient(precise):
    linked = np.log([0.5, 0.5, 0.6, 3, 1, 1, 0.3])
    (value,), (gradient,) = kernel(LBA(), [0.29], [linked], precise)
    assert value == pytest.approx(LOG_ZERO)
    assert not gradient.any()


def test_lanes_are_independent_of_each_other():
    """One lane's narrow start range sends the whole vector down the slower branch."""
    likelihood = Problem.on_all_trials(MODEL, blank(2, 30)).posterior(precise=True).likelihood
    alpha = np.random.default_rng(0).normal(0, 0.3, (12, 2 * LANES))
    alpha[5::6] -= 3
    before = likelihood(alpha)
    alpha[2::6, 3] = -20
    np.testing.assert_array_equal(np.delete(likelihood(alpha), 3, 1), np.delete(before, 3, 1))


def test_arrays_that_the_machine_code_would_overrun_are_refused():
    likelihood = Problem.on_all_trials(MODEL, blank(2, 30)).posterior().likelihood
    for alpha in (np.zeros((11, LANES)), np.zeros((12, 5)), np.zeros((LANES, 12)).T):
        with pytest.raises(ValueError, match="whole lanes"):
            likelihood(alpha)


ON_ANOTHER_CPU = """
import sys
sys.path.insert(0, {tests!r})
import numpy as np
from support import toy
from cvvb_core.simd.numba_cache import cache_folder
from cvvb_core.posterior.problem import Problem
likelihood = Problem.on_all_trials(toy.MODEL, toy.blank(2, 30)).posterior(precise=True).likelihood
print(likelihood(np.full((12, 16), -1.5)).sum(), cache_folder())
print(likelihood._tables[0].kernel(True).code.assembly())
"""


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 CPUs")
def test_an_older_cpu_gets_its_own_vector_code_and_its_own_cache():
    from cvvb_core.simd.numba_cache import cache_folder

    script = ON_ANOTHER_CPU.format(tests=str(Path(__file__).parents[2]))
    environment = {**os.environ, "NUMBA_CPU_NAME": "haswell"}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    (value, folder), assembly = output.splitlines()[0].split(" ", 1), output
    likelihood = Problem.on_all_trials(MODEL, blank(2, 30)).posterior(precise=True).likelihood
    assert float(value) == pytest.approx(likelihood(np.full((12, 16), -1.5)).sum(), rel=1e-12)
    assert folder != str(cache_folder())
    assert "%ymm" in assembly and "vfmadd" in assembly
    assert "%zmm" not in assembly and "\tcall" not in assembly


def test_the_kernel_compiles_to_arm_vector_code(monkeypatch):
    from llvmlite import binding

    from cvvb_core.likelihood import kernel_builder as kernels
    from cvvb_core.simd import machine

    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    try:
        target = binding.Target.from_triple("aarch64-unknown-linux-gnu")
    except RuntimeError:
        pytest.skip("this llvmlite has no ARM back end")
    table = Problem.on_all_trials(MODEL, blank(2, 30)).posterior().likelihood._tables[0]
    monkeypatch.setattr(machine, "cpu", lambda: ("neoverse-n1", "+neon"))
    module = kernels._build(kernels.Signature(*table._signature, True))
    module.triple = target.triple
    assembly = target.create_target_machine().emit_assembly(binding.parse_assembly(str(module)))
    assert "fmla\tv" in assembly and "\tbl\t" not in assembly


def test_compiled_code_runs_where_no_cache_can_be_written(tmp_path):
    (tmp_path / "file").touch()
    script = (
        "import numpy as np; from cvvb_core.simd.numba_cache import cache_folder;"
        "from cvvb_core.vi.natural_gradient import mirror;"
        "noise = np.zeros((1, 16)); mirror(np.ones(8), 0, noise);"
        "print(cache_folder(), noise[0, 9])"
    )
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "file" / "cache")}
    output = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert output.split() == ["None", "-1.0"]

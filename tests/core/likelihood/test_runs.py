"""Cells that differ only in a covariate are summed as a run, which must change nothing."""

import numpy as np
import pytest

from cvvb_core.arrays import LANES
from cvvb_core.families import DDM, LBA
from cvvb_core.likelihood import compiled
from cvvb_core.model.specification import Model
from cvvb_core.posterior.problem import Problem
from support.toy import simulated


@pytest.mark.parametrize(
    "model", [Model(LBA(), {"c": "R*x", "lapse": "1"}), Model(DDM(), {"tau": "x", "stau": "1"})]
)
def test_a_run_has_the_value_and_gradient_of_its_cells_one_by_one(model, monkeypatch):
    problem, rng = Problem.on_all_trials(model, simulated(3, 60)[0]), np.random.default_rng(0)
    points = problem.starts()[0][:, None] + 0.1 * rng.standard_normal((problem.prior.dim, LANES))

    def evaluate():
        posterior, gradient = problem.posterior(precise=True), np.empty_like(points)
        return posterior(points, gradient), gradient, posterior.likelihood._tables[0].integers[0]

    *together, runs = evaluate()
    monkeypatch.setattr(compiled, "_run_offsets", lambda _, layout: np.arange(len(layout[0]) + 1))
    *apart, cells = evaluate()
    assert runs <= 12 and cells > 100
    for found, expected in zip(together, apart, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)

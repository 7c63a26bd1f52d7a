"""The LBA's density against the R package rtdists."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

from cvvb_core.arrays import LANES
from cvvb_core.families import FAMILIES
from cvvb_core.model.specification import Model
from cvvb_core.model.trials import Factor, Trials
from cvvb_core.posterior.problem import Problem

SCRIPT = """
p <- read.csv(file("stdin"))
one <- function(i, positive) {
  each <- function(name) unlist(p[i, startsWith(names(p), name)], use.names = FALSE)
  rtdists::n1PDF(p$rt[i], A = p$A[i], b = p$A[i] + p$c[i], t0 = p$tau[i], mean_v = each("v"),
                 sd_v = each("s"), silent = TRUE, args.dist = list(posdrift = positive))
}
for (positive in c(FALSE, TRUE))
  writeLines(paste(sprintf("%.17g", sapply(seq_len(nrow(p)), one, positive)), collapse = " "))
"""


def first_response(rt, listed, alpha, responses, **options):
    """The density of response 0, for one subject per row of `alpha` with one trial each."""
    count = len(rt)
    trials = Trials(
        Factor(tuple(map(str, range(count))), np.arange(count)),
        Factor(tuple(map(str, range(responses))), np.zeros(count, int)),
        np.asarray(rt, float),
    )
    problem = Problem.on_all_trials(Model(FAMILIES["lba"](**options), listed), trials)
    lanes = np.repeat(np.reshape(alpha, (-1, 1)), LANES, axis=1)
    return np.exp(problem.posterior(precise=True).likelihood(lanes)[:, 0])


@pytest.mark.parametrize(("truncated", "published"), [(False, 2.23221e-4), (True, 1.778724e-4)])
def test_two_values_known_from_rtdists(truncated, published):
    listed = {"c": 90.0, "A": 10.0, "v": "R", "tau": 0.0}
    found = first_response([100], listed, np.log([3, 1]), 2, truncated_drift=truncated)
    assert found[0] == pytest.approx(published, rel=3e-6)


@pytest.mark.parametrize("responses", [2, 4])
def test_random_values_with_and_without_truncation(responses):
    present = ["Rscript", "-e", "library(rtdists)"]
    if not shutil.which("Rscript") or subprocess.run(present, capture_output=True).returncode:
        pytest.skip("needs Rscript and the R package rtdists")
    rng, count = np.random.default_rng(responses), 40
    c, A, tau = rng.uniform([0.2, 0.1, 0.05], [1.5, 1.5, 0.4], (count, 3)).T
    rt = tau + rng.uniform(0.25, 3, count)
    v, s = rng.uniform(-1, 3, (count, responses)), rng.uniform(0.6, 1.5, (count, responses))
    s[:, 0] = 1
    table = pd.DataFrame({"rt": rt, "c": c, "A": A, "tau": tau})
    table = table.join(pd.DataFrame(v).add_prefix("v")).join(pd.DataFrame(s).add_prefix("s"))
    done = subprocess.run(
        ["Rscript", "-e", SCRIPT],
        input=table.to_csv(index=False),
        capture_output=True,
        text=True,
        check=True,
    )
    alpha = np.column_stack([np.log(c), np.log(A), v, np.log(s[:, 1:]), np.log(tau)])
    for truncated, expected in zip(
        (False, True), np.loadtxt(io.StringIO(done.stdout)), strict=True
    ):
        options = {"truncated_drift": truncated, "negative_drift": True}
        found = first_response(rt, {"v": "R", "s": "R"}, alpha, responses, **options)
        assert np.median(expected) > 1e-4
        # The closed forms in rtdists cancel in the far tails.
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-13)

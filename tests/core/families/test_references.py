"""Densities against independent implementations."""

import io
import shutil
import subprocess

import mpmath
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

from cvvb_core.families import DDM, LNR, RDM
from support.family_cases import Case

quick = settings(derandomize=True, deadline=None, max_examples=25, database=None)


def spread(low, high):
    return st.floats(np.log(low), np.log(high)).map(np.exp).map(float)


def close(expected):
    """To 1e-8 of the density itself, or of its log where that is large."""
    return pytest.approx(float(expected), rel=1e-8, abs=1e-8)


@quick
@given(st.floats(-3, 1), st.floats(-3, 1), spread(0.1, 3), spread(1e-3, 20))
def test_lnr_matches_scipy(first, second, s, time):
    case = Case(LNR(), {"m": (first, second, 0.0), "s": s, "tau": 0.2}, n_responses=3)
    winner, *losers = (stats.lognorm(s, scale=np.exp(m)) for m in (second, first, 0))
    lost = sum(loser.logsf(time) for loser in losers)
    assert case.log_density(1, 0.2 + time)[0] == close(winner.logpdf(time) + lost)
    assert case.log_survival(0.2 + time) == close(winner.logsf(time) + lost)


@quick
@given(spread(0.05, 4), spread(0.05, 8), spread(0.05, 8), spread(0.01, 10))
def test_rdm_matches_scipy(c, first, second, time):
    case = Case(RDM(), {"c": c, "v": (first, second), "tau": 0.2}, {"s": 0.7})
    shape = (c / 0.7) ** 2
    winner, loser = (stats.invgauss(c / v / shape, scale=shape) for v in (first, second))
    assert case.log_density(0, 0.2 + time)[0] == close(winner.logpdf(time) + loser.logsf(time))
    assert case.log_survival(0.2 + time) == close(winner.logsf(time) + loser.logsf(time))


def wald_over_starts(c, width, v, time):
    """Density and survival, by a composite Gauss rule on 40-digit values."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    panels = int(min(40, 1 + width * (c + width + v * time) / time / 8))
    with mpmath.workdps(40):
        root, density, survival = mpmath.sqrt(time), 0, 0
        for panel in range(panels):
            for node, weight in zip((nodes + 1) / 2, weights / 2 / panels, strict=True):
                y, w = (c + width * mpmath.mpf(panel + node) / panels) / root, v * root
                density += weight * y * mpmath.npdf(y - w) / time
                returned = mpmath.exp(2 * y * w) * mpmath.ncdf(-y - w)
                survival += weight * (mpmath.ncdf(y - w) - returned)
        return float(mpmath.log(density)), float(mpmath.log(survival))


@settings(quick, max_examples=60)
@given(spread(1e-5, 3), spread(1e-6, 2), spread(1e-7, 8), spread(0.02, 10))
def test_rdm_with_a_start_range_matches_quadrature(c, width, v, time):
    case = Case(RDM(), {"c": c, "A": width, "v": (v, v), "tau": 0.2})
    density, survival = wald_over_starts(c, width, v, time)
    assert case.log_density(0, 0.2 + time)[0] == close(density + survival)
    assert case.log_survival(0.2 + time) == close(2 * survival)


def wiener(time, a, v, z, sv):
    """The density at the lower boundary, from 101 mirror images; arguments may be arrays."""
    time, z = np.broadcast_arrays(time, z)
    reach = a * (z[..., None] + 2 * np.arange(-50, 51))
    images = (reach * np.exp(-(reach**2) / (2 * time[..., None]))).sum(axis=-1)
    inflation = 1 + sv**2 * time
    tilt = np.exp(((sv * a * z) ** 2 - 2 * a * v * z - v**2 * time) / (2 * inflation))
    return images * tilt / np.sqrt(2 * np.pi * time**3 * inflation)


@quick
@given(spread(0.7, 3), st.floats(-5, 5), st.floats(0.05, 0.95), spread(0.05, 3), spread(0.01, 1.2))
def test_ddm_matches_the_series_and_its_integral(a, v, z, sv, time):
    case = Case(DDM(), {"a": a, "v": v, "z": z, "sv": sv, "tau": 0.2}, correct=None)
    expected = np.log([wiener(time, a, v, z, sv), wiener(time, a, -v, 1 - z, sv)])
    assert case.log_density([0, 1], 0.2 + time) == pytest.approx(expected, rel=1e-8, abs=1e-8)

    def density(t):
        return wiener(t, a, v, z, sv) + wiener(t, a, -v, 1 - z, sv)

    later = integrate.quad(density, time, time + 6 * a**2, epsabs=1e-15, epsrel=1e-11, limit=99)[0]
    assert case.log_survival(0.2 + time) == close(np.log(later))


@quick
@given(
    spread(0.7, 3),
    st.floats(-5, 5),
    st.floats(0.3, 0.7),
    st.floats(0.01, 0.9),
    spread(1e-4, 0.4),
    spread(0.02, 1.2),
)
def test_full_ddm_matches_a_fine_grid(a, v, z, sz, stau, time):
    values = {"a": a, "v": v, "z": z, "sv": 1.0, "sz": sz, "tau": 0.2, "stau": stau}
    nodes, weights = np.polynomial.legendre.leggauss(48)
    # Finer towards short times, where the density rises suddenly.
    edges = np.geomspace(max(time - stau, 1e-5), time, 6)
    half = np.diff(edges)[:, None] / 2
    times, shares = (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel() / stau
    grid = wiener(times[:, None], a, v, z + sz * min(z, 1 - z) * nodes, 1.0)
    case, expected = Case(DDM(), values, correct=None), np.log(shares @ grid @ weights / 2)
    assert case.log_density(0, 0.2 + time)[0] == pytest.approx(expected, abs=1e-5)


@settings(quick, max_examples=150)
@given(
    spread(0.7, 3),
    st.floats(-7, 7),
    st.floats(0.05, 0.95) | spread(1e-3, 0.05),
    spread(0.01, 3),
    spread(1e-5, 0.5),
    spread(0.005, 1.2),
)
def test_ddm_with_stau_matches_quadrature_in_closed_form_or_not(a, v, z, sv, stau, time):
    """Narrow and late windows, and the earliest, are left to the Gauss rule."""
    case = Case(DDM(), {"a": a, "v": v, "z": z, "sv": sv, "tau": 0.2, "stau": stau}, correct=None)
    nodes, weights = np.polynomial.legendre.leggauss(32)
    edges = np.geomspace(max(time - stau, 1e-10), time, 80)
    half = np.diff(edges)[:, None] / 2
    times, shares = (edges[:-1, None] + half * (nodes + 1)).ravel(), (half * weights).ravel() / stau
    expected = np.log(shares @ wiener(times, a, v, z, sv) + 1e-300)
    assume(expected > -600)
    value, gradient = case.evaluate(0, 0.2 + time)
    rough, rough_gradient = case.evaluate(0, 0.2 + time, precise=False)
    assert value[0, 0] == close(expected)
    assert rough == pytest.approx(value, rel=1e-4, abs=3e-4)
    assert rough_gradient == pytest.approx(gradient, rel=3e-3, abs=3e-3)


def test_codings_describe_one_process():
    values = {"a": 1.3, "v": 1.2, "z": 0.4, "tau": 0.2}
    upper, lower = np.log([wiener(0.3, 1.3, -1.2, 0.6, 0), wiener(0.3, 1.3, 1.2, 0.4, 0)])
    downwards = np.log([wiener(0.3, 1.3, -1.2, 0.4, 0), wiener(0.3, 1.3, 1.2, 0.6, 0)])
    for coding, expected in [
        ({"correct": None}, [lower, upper]),
        ({"correct": 1}, [lower, upper]),
        ({"correct": 0}, downwards),
        ({"correct": 0, "accuracy_coded": True}, [upper, lower]),
        ({"correct": 1, "accuracy_coded": True}, [lower, upper]),
    ]:
        np.testing.assert_allclose(Case(DDM(), values, **coding).log_density([0, 1], 0.5), expected)


RTDISTS = """
if (!requireNamespace("rtdists", quietly = TRUE)) quit(status = 3)
d <- read.table(file("stdin"), col.names = c("rt", "up", "a", "v", "t0", "z", "sz", "sv", "st0"))
side <- ifelse(d$up == 1, "upper", "lower")
writeLines(format(digits = 17, with(d, rtdists::ddiffusion(
  rt, side, a = a, v = v, t0 = t0, z = z, sz = sz, sv = sv, st0 = st0, s = 0.8,
  precision = PRECISION
))))
"""


@pytest.mark.skipif(not shutil.which("Rscript"), reason="R is not installed")
@pytest.mark.parametrize(
    ("varying", "precision", "tolerance"),
    [
        ((), 7, 1e-5),
        (("sv",), 7, 1e-5),
        (("sv", "sz", "stau"), 5, 3e-4),
        pytest.param(("sv", "sz", "stau"), 7, 1e-5, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_ddm_matches_rtdists(varying, precision, tolerance):
    """In the full model, rtdists' own value moves by 2e-4 between precisions 5 and 7."""
    rng, ours, rows = np.random.default_rng(0), [], []
    up, rt = (x.ravel() for x in np.meshgrid([0, 1], [0.25, 0.33, 0.45, 0.7, 1.2, 2.5]))
    for _ in range(5):
        a, v, z = rng.uniform([0.7, -3, 0.3], [2, 3, 0.7])
        drawn = {
            "sv": rng.uniform(0.2, 2),
            "sz": rng.uniform(0.1, 0.8),
            "stau": rng.uniform(0, 0.2),
        }
        p = {"a": a, "v": v, "z": z, "tau": 0.2} | {name: drawn[name] for name in varying}
        ours.append(np.exp(Case(DDM(), p, {"s": 0.8}, correct=None).log_density(up, rt)))
        width = 2 * a * min(z, 1 - z) * p.get("sz", 0)
        fixed = [a, v, 0.2, a * z, width, p.get("sv", 0), p.get("stau", 0)]
        rows += [[time, side, *fixed] for time, side in zip(rt, up, strict=True)]
    table = io.StringIO()
    np.savetxt(table, rows)
    script = RTDISTS.replace("PRECISION", str(precision))
    done = subprocess.run(
        ["Rscript", "-e", script], input=table.getvalue(), capture_output=True, text=True
    )
    if done.returncode == 3:
        pytest.skip("the R package rtdists is not installed")
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(np.ravel(ours), np.array(done.stdout.split(), float), 0, tolerance)

"""`cvvb fit` and `cvvb.fit`, as a user meets them."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client

import cvvb
from cvvb.cli import main

DATA = Path(__file__).resolve().parents[3] / "data"
STUDY = {
    "data": {"correct_column": "S"},
    "models": {"family": "lba", "c": ["1"], "v": ["M"]},
    "priors": {"sd": {"A": 0.5}},
}
# Outside the candidates, with an offset that moves tau's limit and a between-subject slope.
MODEL = "c~group, v~M, tau~D+E"
NUMBERS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def data():
    frame = pd.read_csv(DATA / "example.csv").iloc[::8]
    return frame.assign(group=np.where(frame["subject"] < "s05", "young", "[/old] é"))


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with Client(n_workers=1, processes=False, protocol="tcp", **options) as found:
        yield found


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("fit") / "fit.nc"


@pytest.fixture(scope="module")
def fit(data, path):
    return cvvb.fit(STUDY, MODEL, path, data=data, effort=0.01)


@pytest.fixture
def command(capsys, data, tmp_path):
    data.to_csv(tmp_path / "data.csv", index=False)

    def run(*arguments, model="v~M"):
        inputs = [DATA / "example.toml", "--data", tmp_path / "data.csv", "--model", model]
        with pytest.raises(SystemExit) as stopped:
            main(["fit", *map(str, [*inputs, *arguments])])
        return stopped.value.code, *capsys.readouterr()

    return run


def test_arviz_opens_and_summarises_the_file(fit, path):
    arviz = pytest.importorskip("arviz")
    table = arviz.summary(arviz.from_netcdf(path), round_to="none")
    assert {"Sigma[A, c]", "alpha[s01, v[match]]", "slopes[c:group[young]]"} <= set(table.index)
    rows = table[table.index.str.match(r"mu\[|slopes\[")]
    for ours, theirs in {"mu_mean": "mean", "r_hat": "r_hat", "ess_bulk": "ess_bulk"}.items():
        np.testing.assert_allclose(fit.summary[ours], rows[theirs], rtol=1e-3)


def test_the_file_says_where_it_came_from(fit, path):
    stored = xr.load_dataset(path, group="posterior")
    xr.testing.assert_identical(stored, fit.posterior)
    assert stored.attrs["model"] == "c~group, A~1, v~M, tau~D+E"
    assert json.loads(stored.attrs["study"])["priors"]["sd"] == {"A": 0.5}
    assert set(stored["link"].values) == {"log"}


def test_the_summary_is_on_the_natural_scale(fit):
    rows = fit.summary.set_index("effect")
    natural = np.exp(fit.posterior["mu"].sel(effect="tau[easy]"))
    expected = np.quantile(natural, [0.5, 0.025, 0.975])
    np.testing.assert_allclose(rows.loc["tau[easy]", NUMBERS].astype(float), expected, rtol=1e-4)
    ratios = rows.index[rows["quantity"] == "ratio"]
    assert list(ratios) == ["tau[+E=speed]", "c:group[young]"]
    assert "exp(mu) is the population's median, not its mean" in str(fit)
    assert f"{expected[0]:.3f}" in str(fit)


def test_every_drawn_tau_is_below_every_response(fit, data):
    alpha = fit.posterior["alpha"]
    for (subject, d, e), fastest in data.groupby(["subject", "D", "E"])["rt"].min().items():
        base, offset = alpha.sel(subject=subject, effect=[f"tau[{d}]", "tau[+E=speed]"]).values.T
        assert np.exp(base + offset * (e == "speed")).max() < fastest


@pytest.mark.slow
def test_pmwg_agrees_with_the_default_where_the_limit_matters(data):
    # With c, A and v all free, so few trials leave a ridge that PMwG is very slow to cross.
    model = "c=0.6, A=0.5, v~1, tau~D+E"
    fits = [cvvb.fit(STUDY, model, data=data, method=m, effort=0.4) for m in ("fast", "pmwg")]
    assert min(each.summary["ess_bulk"].min() for each in fits) >= 400
    for name in ("mu", "alpha"):
        ours, theirs = (each.posterior[name].values for each in fits)
        gap = np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / ours.std(axis=(0, 1))
        assert gap.max() < 0.2


def test_a_short_run_is_flagged_and_a_client_changes_nothing(data, client, capsys):
    here = cvvb.fit(STUDY, "v~M", data=data, effort=0.01)
    assert "have not converged" in capsys.readouterr().err
    assert "warning" in set(here.summary["status"])
    assert "--effort 0.04" in str(here)
    there = cvvb.fit(STUDY, "v~M", data=data, effort=0.01, client=client)
    xr.testing.assert_equal(here.posterior, there.posterior)


def test_json_of_a_variational_fit_has_the_bound_and_the_warning(command, tmp_path, fit, path):
    earlier = tmp_path / "earlier.nc"
    earlier.write_bytes(path.read_bytes())
    arguments = "--method", "gaussian", "--effort", 0.1, "--format", "json", "--out", earlier
    status, out, err = command(*arguments)
    printed = json.loads(out)
    assert (status, printed["status"]) == (0, "warning")
    assert "too narrow" in err and "too narrow" in printed["summary"][0]["message"]
    assert printed["summary"][0]["r_hat"] is None
    assert xr.load_dataset(earlier, group="posterior").attrs["elbo"] == printed["elbo"]


@pytest.mark.parametrize(
    ("out", "reason"),
    [
        (".", "is a folder"),
        ("missing/fit.nc", "there is no folder"),
        ("data.csv", "is not an earlier fit"),
        ("x" * 250, "cannot write"),
    ],
)
def test_a_bad_output_path_is_refused_before_fitting(command, tmp_path, out, reason):
    before = (tmp_path / "data.csv").read_bytes()
    status, _, err = command("--out", tmp_path / out)
    assert status == 2 and reason in err and "Fitting" not in err
    assert (tmp_path / "data.csv").read_bytes() == before


def test_bad_arguments_are_named(command, data):
    status, _, err = command(model="v~Mood")
    assert status == 2 and "Mood" in err
    with pytest.raises(cvvb.InputError, match='Did you mean "hybrid"'):
        cvvb.fit(STUDY, MODEL, data=data, method="hybird")
    with pytest.raises(cvvb.InputError, match="effort"):
        cvvb.fit(STUDY, MODEL, data=data, effort=float("nan"))


def test_a_run_stores_the_factor_form(data, client, tmp_path):
    study = {
        **STUDY,
        "models": {"family": "lba", "c": ["1", "E"], "v": ["M"]},
        "cv": {"folds": 2},
        "screen": {"method": "hybrid", "factors": 2, "effort": 0.1},
    }
    results = cvvb.run(study, tmp_path / "run", data=data, client=client, stage="screen")
    assert results.table["elpd"].notna().all()
    loadings = xr.open_zarr(tmp_path / "run" / "results.zarr")["loadings"]
    assert loadings.dims == ("model", "fold", "variable", "factor")
    sizes = loadings.notnull().sum("variable").values
    assert sizes.shape == (2, 2, 2)
    assert set(sizes.ravel()) == {(data["subject"].nunique() + 2) * effects for effects in (5, 6)}

"""Runs the same work on another platform and on this one. scripts/other-platforms starts it."""

import io
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

ROOT = Path(__file__).resolve().parents[2]
PROBE = Path(__file__).with_name("probe.py")
HERE = Path(sys.executable)
# Only keeps a hang from lasting for ever.
SECONDS_PER_COMMAND = 3600

MODEL = "c~E, A~1, v~M, tau~1"
LEVELS = {"speed": "速度", "accuracy": "précision"}
STUDY = """
[data]
path = "données.csv"
correct_column = "S"
[models]
c = ["1", "E"]
v = ["M", "D*M"]
"""
# The kernels' relative and absolute tolerances, by precision. Those for 32 bits are the ones that
# the tests allow between the two precisions.
TOLERANCES = {"64 value": (1e-9, 1e-9), "64 gradient": (1e-8, 1e-8)}
TOLERANCES |= {"32 value": (1e-4, 5e-4), "32 gradient": (2e-3, 1e-2)}
# Rounding sends a stochastic fit down another path, so results may differ by Monte Carlo error.
STANDARD_ERRORS = 4

SYSTEMS = {
    "Linux, x86-64": "x86_64-manylinux_2_28",
    "Linux, ARM": "aarch64-manylinux_2_28",
    "Windows, x86-64": "x86_64-pc-windows-msvc",
    "macOS, Apple silicon": "aarch64-apple-darwin",
    "macOS, Intel": "x86_64-apple-darwin",
}
PYTHONS = ["3.11", "3.12", "3.13", "3.14"]
# Numba's last release for Intel Macs came before Python 3.14.
UNSUPPORTED = {("macOS, Intel", "3.14")}


def run(program: Path | str, *arguments: object, status: int = 0) -> str:
    """Standard output, which must be UTF-8. Wine needs all three streams to be pipes."""
    command = [str(each) for each in (program, *arguments)]
    done = subprocess.run(command, input=b"", capture_output=True, timeout=SECONDS_PER_COMMAND)
    errors = done.stderr.decode(errors="replace")
    if done.returncode != status or "Traceback" in errors:
        sys.exit(f"{' '.join(command)} ended with status {done.returncode}:\n{errors}")
    return done.stdout.decode()


def cvvb(python: Path, *arguments: object, status: int = 0) -> str:
    return run(python, "-m", "cvvb", *arguments, status=status)


def table(python: Path, *arguments: object) -> pd.DataFrame:
    return pd.read_csv(io.StringIO(cvvb(python, *arguments, "--format", "csv")))


def say(text: str) -> None:
    print(f"  {text}", flush=True)


def wheels() -> None:
    """The newest releases, which pip would choose, must be those that have wheels."""
    os.environ["MACOSX_DEPLOYMENT_TARGET"] = "14.0"
    resolve = [os.environ["UV"], "pip", "compile", ROOT / "pyproject.toml"]
    resolve += ["--quiet", "--no-header", "--no-annotate", "--python", HERE]
    for system, platform in SYSTEMS.items():
        versions = [version for version in PYTHONS if (system, version) not in UNSUPPORTED]
        for version in versions:
            target = [*resolve, "--python-platform", platform, "--python-version", version]
            chosen, built = (
                set(run(*target, *x).split()) for x in ([], ["--only-binary", ":all:"])
            )
            assert chosen == built, f"{system}, Python {version}: no wheel of {chosen - built}"
        say(f"{system}: wheels for Python {', '.join(versions)}")


def kernels(python: Path) -> None:
    for name, where in (("here", HERE), (python.name, python)):
        if not Path(f"{name}.npz").exists():
            run(where, PROBE, "kernels", f"{name}.npz")
    expected, found = np.load("here.npz"), np.load(f"{python.name}.npz")
    worst = dict.fromkeys(TOLERANCES, 0.0)
    for name in expected:
        kind = " ".join(name.split()[:2])
        rtol, atol = TOLERANCES[kind]
        np.testing.assert_allclose(found[name], expected[name], rtol, atol, False, err_msg=name)
        error = np.abs(found[name] - expected[name]) / (1 + np.abs(expected[name]))
        worst[kind] = max(worst[kind], np.nanmax(error))
    errors = ", ".join(f"{kind} {error:.0e}" for kind, error in worst.items())
    say(f"kernels of {len(expected) // 4} cases; largest differences: {errors}")


def endings(python: Path) -> None:
    Path("endings").mkdir()
    run(python, PROBE, "endings", "endings")
    assert Path("endings/text mode").read_bytes() == b"\r\n", "this check could not fail here"
    for byte in range(256):
        assert Path(f"endings/{byte}").read_bytes() == bytes([13, 10, byte]), hex(byte)
    say("stored files keep every final byte, also the 0x1A that text mode drops here")


def fit(python: Path) -> None:
    arguments = ["fit", "study.toml", "--model", MODEL, "--out"]
    if not Path("here.csv").exists():
        table(HERE, *arguments, "here.nc").to_csv("here.csv")
    expected, found = pd.read_csv("here.csv"), table(python, *arguments, f"{python.name}.nc")
    assert list(found.effect) == list(expected.effect)
    assert all(found.effect.str.contains(level).any() for level in LEVELS.values())
    xr.load_dataset(f"{python.name}.nc", group="posterior")
    error = np.sqrt(sum(each.mu_sd**2 / each.ess_bulk for each in (expected, found)))
    worst = ((found.mu_mean - expected.mu_mean).abs() / error).max(skipna=False)
    assert worst < STANDARD_ERRORS, worst
    say(f"fit: group means within {worst:.2f} Monte Carlo errors; labels intact in redirected CSV")


def demo(python: Path) -> None:
    found, expected = (
        cvvb(where, "demo", "--out", out) and table(where, "results", out).set_index("model")
        for where, out in ((python, "démo there"), (HERE, "demo here"))
    )
    assert found.index[0] == expected.index[0]
    for value, error in (("elpd", "mcse"), ("log_ml", "log_ml_se")):
        assert found[value].count() == expected[value].count() > 0
        gap = (found[value] - expected[value]).abs()
        assert (gap / np.hypot(found[error], expected[error])).max() < STANDARD_ERRORS, gap
        say(f"demo: the same best model; {value} within {gap.max():.1e}")

    assert found.index[0] in Path("démo there/report.html").read_text(encoding="utf-8")
    cvvb(python, "report", "demo here", "--out", "报告.html")
    assert expected.index[0] in Path("报告.html").read_text(encoding="utf-8")
    pd.testing.assert_frame_equal(
        table(python, "results", "demo here").set_index("model"), expected
    )
    say("report and results: also from a folder made on Linux")


def interruption(python: Path) -> None:
    def screen(out: str) -> list[str]:
        return ["run", "study.toml", "--out", out, "--stage", "screen", "--workers", "2"]

    def stored(out: str) -> xr.Dataset:
        return xr.open_zarr(f"{out}/results.zarr").drop_vars("seconds").drop_attrs().load()

    cvvb(python, *screen("calm"))
    run(python, PROBE, "kill", "killed", *screen("killed"))
    status = json.loads(cvvb(python, "status", "killed", "--format", "json"))
    assert status["state"] == "stopped"
    assert 0 < status["folds_done"] < status["folds_total"]
    cvvb(python, *screen("killed"))
    xr.testing.assert_identical(stored("killed"), stored("calm"))
    say(f"killed at {status['folds_done']} of {status['folds_total']} folds, resumed: identical")


def other_commands(python: Path) -> None:
    copied = Path(shutil.copytree("demo here", "from a cluster"))
    (copied / "logs").mkdir(exist_ok=True)
    (copied / "logs" / "driver.log").write_text("Finished.\n")
    assert cvvb(python, "status", copied).startswith("Finished.")
    assert "no jobs" in cvvb(python, "cancel", copied)
    cvvb(python, "inclusion", copied)
    cvvb(python, "init", "données.csv", "--out", "drafted.toml")
    cvvb(python, "check", "drafted.toml")
    source = ["study.toml", "--model", MODEL, "--from", f"{python.name}.nc"]
    cvvb(python, "simulate", *source, "--out", "simulated.csv")
    assert set(pd.read_csv("simulated.csv").E) == set(LEVELS.values())
    cvvb(python, "recover", *source, "--out", "recovery", "--replications", 1)
    Path("site.toml").write_text("[slurm]\n")
    cvvb(python, "submit", "study.toml", "--out", "x", "--cluster", "site.toml", status=2)
    say("status, cancel, inclusion, init, check, simulate and recover work; submit says it cannot")


def main(kept: str, *parts: str) -> None:
    windows, arm = Path(kept, "windows-python"), Path(kept, "arm-python")
    checks = {
        "wheels": [wheels],
        "windows": [
            lambda check=check: check(windows)
            for check in (endings, demo, interruption, fit, kernels, other_commands)
        ],
        "arm": [lambda: kernels(arm), lambda: fit(arm)],
    }
    if unknown := set(parts) - set(checks):
        sys.exit(f"{', '.join(unknown)}: choose from {', '.join(checks)}")
    with tempfile.TemporaryDirectory(prefix="cvvb-platforms-") as scratch:
        os.chdir(scratch)
        trials = pd.read_csv(ROOT / "data" / "example.csv").replace({"E": LEVELS})
        trials[trials.subject.isin(trials.subject.unique()[:4])].to_csv("données.csv", index=False)
        Path("study.toml").write_text(STUDY, encoding="utf-8")
        for part in parts:
            print(part, flush=True)
            started = time.monotonic()
            for check in checks[part]:
                check()
            say(f"passed in {time.monotonic() - started:.0f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])

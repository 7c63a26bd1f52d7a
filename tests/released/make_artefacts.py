"""Makes `artefacts.tar.xz`. Run it with the Python of a checkout of commit 3640b58, and no other.

The archive has small studies with their simulated data, the folders and files that the release
made from them, and `expected.json`: what the release read back, and its public names. An
interrupted folder is a run stopped before compaction, less the records of its last tasks.
"""

import inspect
import json
import lzma
import os
import shutil
import tarfile
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
import typer.main
from distributed import Client

import cvvb
from cvvb.cli import _application
from cvvb.recovery.store import RecoveryStore
from cvvb.store.journal import Journal, read_record
from cvvb.study import keys

TRUTH = """\
model = "c~E, A=0.5, v~M, tau~1"
median = { c = 0.8, "c[speed]" = 0.4, "v[match]" = 2.8, "v[mismatch]" = 1.4, tau = 0.2 }
sd = { c = 0.3, v = 0.3, tau = 0.3 }
"""
DESIGN = """\
subjects = 6
trials = 15
within = { E = ["accuracy", "speed"], S = ["left", "right"] }
between = { group = ["old", "young"] }
"""
DATA = """\
[data]
path = "trials.csv"
correct_column = "S"
"""
STUDY = f"""{DATA}
[models]
c = ["1", "E"]
A = 0.5
v = "M"

[cv]
folds = 3
seed = 1

[evidence]
top = 2
"""
# As many as possible of the settings that a stored result is named by.
OPTIONS = f"""{DATA}covariates = ["x"]
rt_min = 0.1
rt_max = 3
renormalise = true
lapse_max = 4

[factors.Pace]
from = "E"
levels = {{ careful = ["accuracy"], fast = ["speed"] }}

[[models]]
truncated_drift = true
list = ["c~Pace+group, A=0.5, v~M", "c~x, A=0.5, v~M, lapse=0.02"]

[[models]]
family = "ddm"
z = 0.5

[[models]]
family = "rdm"
v = "M"

[[models]]
family = "lnr"
m = "M"

[priors]
mean = {{ tau = -1.5 }}
sd = {{ tau = 0.5 }}
scale = {{ tau = 0.3 }}
slope_sd = 0.5

[cv]
folds = 2

[screen]
effort = 0.5
"""
HYBRID = f"""{DATA}
[models]
A = 0.5
v = "M"

[cv]
folds = 2

[screen]
method = "hybrid"
factors = 2
effort = 0.2
"""
OWN_STUDY = f"""{DATA}
[models]
family = "detection.py"
c = ["1", "E"]

[cv]
folds = 2

[evidence]
top = 1
method = "ais"
"""
OWN_FAMILY = """\
import numpy as np
from scipy.special import log_ndtr

import cvvb


def margin(p, trials):
    return (trials.correct - 0.5) * p["d"] - p["c"]


def log_density(p, trials):
    return log_ndtr((2 * trials.response - 1) * margin(p, trials))


def simulate(p, trials, rng):
    return (rng.normal(margin(p, trials)) > 0).astype(int)


parameters = {"d": {"link": "identity", "prior_mean": 1}, "c": "identity"}
family = cvvb.Family("detection", parameters, log_density, simulate=simulate, timed=False)
"""
FILES = {
    "truth.toml": TRUTH,
    "design.toml": DESIGN,
    "study.toml": STUDY,
    "options.toml": OPTIONS,
    "hybrid.toml": HYBRID,
    "own.toml": OWN_STUDY,
    "detection.py": OWN_FAMILY,
}


def write_studies():
    for name, text in FILES.items():
        Path(name).write_text(text, encoding="utf-8")
    trials = cvvb.simulate("study.toml", source="truth.toml", design="design.toml", seed=2)
    trials = trials.sample(frac=1, random_state=0).sort_values("subject", kind="stable")
    trials["x"] = np.random.default_rng(0).normal(size=len(trials))
    trials.round(3).to_csv("trials.csv", index=False)


def rows(table):
    return json.loads(table.to_json(orient="records", double_precision=15))


def tasks(folder):
    records = map(read_record, sorted(Path(folder).glob("*journal/*.record")))
    return [[record.key.kind, record.label, record.key.part] for record in records]


def interrupted_copy(source, name, study, stage, keep):
    shutil.copytree(source, name)
    journal = Journal(Path(name) / "journal")
    for key in journal.keys():  # noqa: SIM118
        if not keep(key, journal.read(key).label):
            journal._path(key).unlink()
    return described(name, study, stage, tasks(name))


def described(name, study, stage, done):
    ranking, status = rows(cvvb.results(name)), cvvb.status(name)
    return {"study": study, "stage": stage, "tasks": done, "results": ranking, "status": status}


def make_runs(client):
    runs = {}
    for name, study, stage in [
        ("finished", "study.toml", "all"),
        ("own-family", "own.toml", "all"),
        ("options", "options.toml", "screen"),
        ("hybrid", "hybrid.toml", "screen"),
    ]:
        stop = mock.patch("cvvb.store.compaction.compact", side_effect=KeyboardInterrupt)
        with stop, suppress(KeyboardInterrupt):
            cvvb.run(study, name, client=client, stage=stage)
        done = tasks(name)
        if name == "finished":
            for copy, keep in {
                "stopped-in-screening": lambda key, model: (
                    key.kind == "fold" and (key.part == 0 or "c~E" in model)
                ),
                "stopped-in-evidence": lambda key, model: (
                    key.kind != "estimate" and (key.kind == "fold" or key.part == 0)
                ),
            }.items():
                runs[copy] = interrupted_copy(name, copy, study, stage, keep)
        assert not cvvb.run(study, name, client=client, stage=stage).failed
        Path(name, "report.html").unlink(missing_ok=True)
        runs[name] = described(name, study, stage, done)
    return runs


def make_recoveries(client):
    """In the stopped study, one data set is in the store and the other lacks one task."""
    options = {"source": "truth.toml", "design": "design.toml", "client": client}
    cvvb.recover("study.toml", "recovery", replications=1, **options)
    stop = mock.patch.object(RecoveryStore, "write", side_effect=KeyboardInterrupt)
    with stop, suppress(KeyboardInterrupt):
        cvvb.recover("study.toml", "recovery", replications=2, **options)
    shutil.copytree("recovery", "stopped-recovery")
    (last,) = Path("stopped-recovery").glob("*journal/screen-*-1.record")
    last.unlink()
    cvvb.recover("study.toml", "recovery", replications=2, **options)
    found = {}
    for name in ("recovery", "stopped-recovery"):
        study = cvvb.Recovery(name)
        found[name] = {x: rows(getattr(study, x)) for x in ("curve", "confusion", "parameters")}
        found[name]["elpd"] = study.dataset.elpd.values.tolist()
    return found


def public_names():
    functions = {name: getattr(cvvb, name) for name in cvvb.__all__}
    functions = {name: f for name, f in functions.items() if inspect.isfunction(f)}
    functions |= {f"figures.{name}": getattr(cvvb.figures, name) for name in cvvb.figures.__all__}
    functions |= {"Family": cvvb.Family, "Recovery": cvvb.Recovery}
    commands = typer.main.get_command(_application()).commands
    tables = [x for x in vars(keys).values() if isinstance(x, type) and hasattr(x, "model_fields")]
    return {
        "arguments": {
            name: [
                [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
                for p in inspect.signature(function).parameters.values()
            ]
            for name, function in functions.items()
        },
        "flags": {
            name: [x for option in command.params for x in option.opts if x.startswith("--")]
            for name, command in commands.items()
        },
        "keys": sorted({f.alias or name for t in tables for name, f in t.model_fields.items()}),
    }


def anonymous(member):
    member.mtime, member.uid, member.gid, member.uname, member.gname = 0, 0, 0, "", ""
    return None if "__pycache__" in member.name else member


def main():
    archive = Path(__file__).resolve().with_name("artefacts.tar.xz")
    local = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    local |= {"worker_dashboard_address": "127.0.0.1:0", "set_as_default": False}
    with (
        tempfile.TemporaryDirectory() as folder,
        Client(processes=False, n_workers=1, threads_per_worker=1, **local) as client,
    ):
        os.chdir(folder)
        write_studies()
        fit = cvvb.fit("study.toml", "A=0.5, v~M", "fit.nc", effort=0.01)
        expected = {
            "runs": make_runs(client),
            "recoveries": make_recoveries(client),
            "fit": {"model": fit.model, "summary": rows(fit.summary)},
            "public": public_names(),
        }
        Path("expected.json").write_text(json.dumps(expected, indent=1), encoding="utf-8")
        with tarfile.open(archive, "w:xz", preset=9 | lzma.PRESET_EXTREME) as packed:
            for name in sorted(os.listdir()):
                packed.add(name, filter=anonymous)


if __name__ == "__main__":
    main()

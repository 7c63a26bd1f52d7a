import subprocess
import sys

import pytest

from .harness import ROOT, write_profile

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("where", ["local", pytest.param("slurm", marks=pytest.mark.slurm)])
def test_thirty_kills_change_nothing(tmp_path, where):
    command = [sys.executable, ROOT / "scripts" / "soak.py"]
    if where == "slurm":
        command += ["--seed", "1", "--cluster", write_profile(tmp_path / "site.toml", max_jobs=2)]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    assert done.returncode == 0
    for victim in ("driver", "worker"):
        for stage in ("screening", "evidence"):
            assert f"{victim} in {stage} (" in done.stdout

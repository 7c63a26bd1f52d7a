"""A driver and its workers on separate hosts: network namespaces, joined by a bridge."""

import json
import os
import secrets
import shlex
import shutil
import subprocess
import sys
import time

import pytest

from .harness import CVVB, require, until

pytestmark = [pytest.mark.slurm, pytest.mark.slow]

INTERFACE = "fabric0"
SECONDS_CUT = 120


class Hosts:
    """They have no route to anything but each other."""

    def __init__(self):
        tag = f"cvvb-{secrets.token_hex(3)}"
        self.driver, self.workers = f"{tag}-driver", [f"{tag}-node0", f"{tag}-node1"]

    def ip(self, host, command):
        subprocess.run(["ip", "-n", host, *command.split()], check=True)

    def wire(self):
        self.ip(self.driver, f"link add {INTERFACE} address 02:00:00:00:00:01 type bridge")
        for number, host in enumerate(self.workers):
            self.ip(self.driver, f"link add port{number} type veth peer {INTERFACE} netns {host}")
            self.ip(self.driver, f"link set port{number} up")
        for number, host in enumerate([self.driver, *self.workers], start=1):
            self.ip(host, f"address add 192.0.2.{number}/24 dev {INTERFACE}")
            self.ip(host, f"link set {INTERFACE} up")
            self.ip(host, "link set lo up")
        self.link(True)

    def link(self, whole):
        """A cut loses packets in silence, as a failed switch does."""
        for number in range(len(self.workers)):
            bridge = f"master {INTERFACE}" if whole else "nomaster"
            self.ip(self.driver, f"link set port{number} {bridge}")

    def peers_of_driver(self):
        sockets = ["ip", "netns", "exec", self.driver, "ss", "-Htn", "state", "established"]
        lines = subprocess.check_output(sockets, text=True).splitlines()
        return {line.split()[-1].rpartition(":")[0] for line in lines}


@pytest.fixture
def hosts(tmp_path, monkeypatch):
    require(shutil.which("ip") and os.geteuid() == 0, "root and iproute2")
    # SLURM listens on this machine's loopback, so its commands step back out of the namespaces.
    (tmp_path / "bin").mkdir()
    for program in ("sbatch", "squeue", "scancel"):
        step_out = f"nsenter --net=/proc/{os.getpid()}/ns/net {shutil.which(program)}"
        (tmp_path / "bin" / program).write_text(f'#!/bin/sh\nexec {step_out} "$@"\n')
        (tmp_path / "bin" / program).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}:{os.environ['PATH']}")
    made = Hosts()
    try:
        for host in [made.driver, *made.workers]:
            subprocess.run(["ip", "netns", "add", host], check=True)
        made.wire()
        yield made
    finally:
        for host in [made.driver, *made.workers]:
            subprocess.run(["ip", "netns", "delete", host])


def test_a_run_survives_two_minutes_without_its_network(hosts, hold, undisturbed):
    # Jobs take turns between the two hosts. Every wait is left at its default.
    turn = "$((SLURM_JOB_ID % 2))"
    python = f"nsenter --net=/run/netns/{hosts.workers[0][:-1]}{turn} {shlex.quote(sys.executable)}"
    run = hold(host=None, interface=INTERFACE, python=python, max_jobs=2, poll_interval=None)
    driver = run.start(["nsenter", f"--net=/run/netns/{hosts.driver}", *CVVB])
    until(lambda: {"192.0.2.2", "192.0.2.3"} <= hosts.peers_of_driver(), pause=1)
    run.advance(4)
    (keys,) = run.folder.private.glob("keys-*")
    assert json.loads(keys.read_text())["scheduler"].startswith("tls://192.0.2.1:")

    hosts.link(False)
    run.allow(6)
    time.sleep(SECONDS_CUT)
    assert driver.poll() is None, run.stderr
    assert "Could not join the driver" in run.stderr
    hosts.link(True)
    run.release()
    assert driver.wait(600) == 0, run.stderr
    run.assert_ended_like(undisturbed)

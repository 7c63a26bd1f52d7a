"""The LBA kernel against the unit, JAX and rtdists, on the unit's own trials.

The kernel evaluates 16 parameter vectors at once, as every method in cvvb uses it, so times are
per trial and vector. JAX is timed on one vector and on 16, and gets the better of the two. Every
trial is evaluated here: no two times are equal, and cells are not condensed.
"""

import ctypes
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from llvmlite import ir
from unit import CELLS, TRIALS, cpu_seconds, nanoseconds_per_trial, plain_log_likelihood, workload

from cvvb_core.arrays import LANES, lane_rows
from cvvb_core.families.lba import LBA
from cvvb_core.likelihood.kernel_builder import Kernel, Signature
from cvvb_core.model.specification import Model
from cvvb_core.model.trials import Factor, Trials
from cvvb_core.posterior.problem import Problem
from cvvb_core.simd.control import Variable, loop
from cvvb_core.simd.machine import Compiled, cpu, vector_type
from cvvb_core.simd.value import Scope

DATA = workload()
EXPECTED = float(plain_log_likelihood(DATA.rt, DATA.cell, DATA.parameters))

RTDISTS = """
suppressMessages(library(rtdists))
d <- read.csv(commandArgs(TRUE)[1])
work <- function() sum(log(n1PDF(d$rt, A = d$A, b = d$c + d$A, t0 = d$tau,
  mean_v = list(d$winner, d$loser), sd_v = 1, args.dist = list(posdrift = FALSE), silent = TRUE)))
value <- work()
times <- replicate(7, sum(system.time(for (i in 1:10) work())[1:2]) / 10)
cat(format(value, digits = 15), median(times))
"""


def _likelihood(precise: bool):  # type: ignore[no-untyped-def]
    first = np.zeros(TRIALS, dtype=np.int64)
    cells = Factor(tuple(map(str, range(CELLS))), DATA.cell)
    trials = Trials(cells, Factor(("correct", "error"), first), DATA.rt, correct=first)
    problem = Problem.on_all_trials(Model(LBA(), {"v": "M"}), trials)
    return problem.posterior(precise=precise).likelihood


def _ours(precise: bool, with_gradient: bool) -> tuple[float, np.ndarray]:
    likelihood, alpha, gradient = _likelihood(precise), lane_rows(5 * CELLS), lane_rows(5 * CELLS)
    alpha[:] = np.log(DATA.parameters.T).reshape(-1, 1)
    value = likelihood(alpha, gradient)[:, 0].sum()
    np.testing.assert_allclose(value, EXPECTED, rtol=1e-10 if precise else 1e-5)
    found = gradient[:, 0].reshape(CELLS, 5).T.copy()
    seconds = cpu_seconds(lambda: likelihood(alpha, gradient if with_gradient else None))
    return seconds / LANES / TRIALS * 1e9, found


def _jax(our_gradient: np.ndarray) -> float | None:
    try:
        import jax
    except ImportError:
        return None
    jax.config.update("jax_enable_x64", True)
    from jax.scipy.special import ndtr

    def value(linked, rt, cell):  # type: ignore[no-untyped-def]
        return plain_log_likelihood(rt, cell, jax.numpy.exp(linked), jax.numpy, ndtr)

    both = jax.value_and_grad(value)
    one, many = jax.jit(both), jax.jit(jax.vmap(both, (0, None, None)))
    linked, rt, cell = map(jax.numpy.asarray, (np.log(DATA.parameters), DATA.rt, DATA.cell))
    batch = jax.numpy.stack([linked] * LANES)
    found, gradient = one(linked, rt, cell)
    np.testing.assert_allclose(found, EXPECTED, rtol=1e-10)
    np.testing.assert_allclose(gradient, our_gradient, rtol=1e-7, atol=1e-7)
    seconds = min(
        cpu_seconds(lambda: jax.block_until_ready(one(linked, rt, cell))),
        cpu_seconds(lambda: jax.block_until_ready(many(batch, rt, cell)), 2) / LANES,
    )
    return seconds / TRIALS * 1e9


def _rtdists() -> float | None:
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        table, script = Path(folder, "trials.csv"), Path(folder, "time.R")
        columns = np.column_stack([DATA.rt, DATA.parameters.T[DATA.cell]])
        np.savetxt(table, columns, delimiter=",", header="rt,c,A,winner,loser,tau", comments="")
        script.write_text(RTDISTS)
        done = subprocess.run(["Rscript", script, table], capture_output=True, text=True)
    if "no package called" in done.stderr:
        return None
    done.check_returncode()
    value, seconds = map(float, done.stdout.split())
    np.testing.assert_allclose(value, EXPECTED, rtol=1e-6)
    return seconds / TRIALS * 1e9


def _multiplies_per_trial() -> int:
    """Vector multiplies and fused multiply-adds in the loop over trials, less its rare branch."""
    table = _likelihood(False)._tables[0]
    with mock.patch("cvvb_core.families.normal_integrals.override", lambda mask, usual, *_: usual):
        assembly = Kernel(Signature(*table._signature, True)).code.assembly()
    blocks = re.split(r"\n\.?LBB", assembly)
    return max(len(re.findall(r"\t(?:vfn?m|vmulp|fml[as]|fmul)", block)) for block in blocks)


def _peak_multiplies_per_ns() -> float:
    """The core's rate on independent float32 fused multiply-adds."""
    # As wide as a float64 vector, which is one register on x86.
    vector = ir.VectorType(ir.FloatType(), 2 * vector_type(64).count)
    count, chains, rounds = ir.IntType(64), 12, 200_000
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), [vector.as_pointer()]), "peak")
    entry, first = function.append_basic_block(), function.append_basic_block()
    scope = Scope(ir.IRBuilder(first), vector)
    variables = [Variable(scope, 1.0 + i) for i in range(chains)]
    with loop(scope, count(0), count(rounds)) as (inner, _):
        for variable in variables:
            variable.set(inner, variable.get(inner) * 0.999 + 0.5)
    result = sum((variable.get(scope) for variable in variables), scope.constant(0))
    scope.builder.store(result.ir, function.args[0], align=4)
    scope.builder.ret_void()
    ir.IRBuilder(entry).branch(first)
    code, out = Compiled(module, "peak"), np.zeros(LANES)
    run = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(code.address)
    return chains * rounds / cpu_seconds(lambda: run(out.ctypes.data)) / 1e9


def own_figures() -> dict[str, float]:
    """Nanoseconds per trial. They are timed in turns, so that all see the same load."""
    rounds = [
        {"unit": nanoseconds_per_trial()}
        | {f"float{bits} with gradient": _ours(bits == 64, True)[0] for bits in (32, 64)}
        | {f"float{bits} value": _ours(bits == 64, False)[0] for bits in (32, 64)}
        for _ in range(5)
    ]
    return {name: float(np.median([each[name] for each in rounds])) for name in rounds[0]}


def figures() -> dict[str, object]:
    own, wide = own_figures(), "+avx512f" in cpu()[1]
    busy = _multiplies_per_trial() / vector_type(32).count / _peak_multiplies_per_ns()
    result = {
        "cpu": f"{cpu()[0]}{', AVX-512' * wide}",
        "ns per trial": {**own, "JAX": _jax(_ours(True, True)[1]), "rtdists": _rtdists()},
        "share of peak multiply rate": busy / own["float32 with gradient"],
    }
    if wide:
        environment = {**os.environ, "NUMBA_CPU_NAME": "haswell"}
        output = subprocess.check_output([sys.executable, __file__], env=environment)
        result["ns per trial, held to AVX2"] = json.loads(output)
    return result


if __name__ == "__main__":
    print(json.dumps(own_figures()))

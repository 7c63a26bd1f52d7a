"""The likelihood of a dynamic design: its tape runs first, for an ordinary likelihood to read."""

from collections.abc import Callable

import numpy as np

from cvvb_core.arrays import LANES, Floats
from cvvb_core.likelihood.kernel_call import Calls
from cvvb_core.likelihood.tape import Machine
from cvvb_core.likelihood.unrolled import Unrolled


class TapedLikelihood:
    """`inner` is a likelihood of the unrolled design. Not thread-safe."""

    def __init__(self, design: Unrolled, inner: Callable[..., Floats]) -> None:
        self._machine, self._inner = Machine(design.tape), inner
        self._subjects, self._rows = design.trials.n_subjects, design.tape.inputs

    def __call__(self, alpha: Floats, gradient: Floats | None = None) -> Floats:
        if alpha.shape[0] != self._rows or alpha.shape[1] % LANES:
            raise ValueError(f"expected {self._rows} rows of whole lanes")
        machine, value = self._machine, np.empty((self._subjects, alpha.shape[1]))
        for first in range(0, alpha.shape[1], LANES):
            lanes = np.s_[:, first : first + LANES]
            machine.run(alpha[lanes])
            value[lanes] = self._inner(
                machine.values, None if gradient is None else machine.adjoints
            )
            if gradient is not None:
                gradient[lanes] += machine.pull_back()
        return value


class CompiledTapedLikelihood(TapedLikelihood):
    def calls(self, gradient: bool) -> Calls:
        """For `LANES` draws only. Valid for as long as this object lives."""
        machine = self._machine
        integers, reals = self._inner.calls(gradient)  # type: ignore[attr-defined]
        integers = integers.copy()
        integers[:, -2:] = machine.addresses
        parts = [machine.forward, (integers, reals), *([machine.backward] if gradient else [])]
        return np.vstack([part[0] for part in parts]), np.vstack([part[1] for part in parts])

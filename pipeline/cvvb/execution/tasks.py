"""What a worker needs to do any task of a run, and the tasks themselves."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cvvb.store.decoding import plan_of, state_of
from cvvb.store.journal import Journal
from cvvb.store.records import FOLD, PLAN, SCORES, Key, Record
from cvvb_core.arrays import Ints
from cvvb_core.errors import FitError
from cvvb_core.model.specification import Model
from cvvb_core.model.trials import Trials
from cvvb_core.settings import EvidenceSettings, ScreenSettings

if TYPE_CHECKING:
    pass

LOG_WEIGHTS = "log_weights"


class Step(NamedTuple):
    """One task: the record it makes, and positions in the job's models and data sets."""

    key: Key
    model: int
    dataset: int = 0


class Need(NamedTuple):
    """A step to be done, and the one whose record it starts from."""

    step: Step
    after: Step | None = None


# A model's work. It is resumed once every step that it last yielded has a record.
Program = Iterator[Sequence[Need]]


@dataclass(frozen=True)
class Job:
    """Sent to each worker once. The core is imported late, so the driver need not load it."""

    journal: Journal
    models: Sequence[Model]
    datasets: Sequence[tuple[Trials, Ints]]
    """Each data set with the fold of each trial. Items may be made on demand."""
    seed: int
    screen: ScreenSettings
    evidence: EvidenceSettings

    def compute(self, step: Step, before: Record | None, split: Callable[[], Any]) -> Record:
        """`before` is the record this step starts from; `split` gives the data set's Split."""
        if step.key.kind == FOLD:
            return self._fold(step, before, split())
        if step.key.kind == PLAN:
            return self._plan(step, before)
        assert before is not None
        return self._batch(step, before)

    def split(self, dataset: int) -> Any:
        from cvvb_core.crossval.fit_fold import Split

        return Split(*self.datasets[dataset])

    def _fold(self, step: Step, first: Record | None, split: Any) -> Record:
        from cvvb_core.crossval.fit_fold import STATE_DIMS, fit_fold

        model = self.models[step.model]
        fit = fit_fold(model, split, step.key.part, self.seed, self.screen, _warm_start(first))
        if not np.isfinite(fit.elpd_by_subject).all():
            raise FitError("the held-out score is not a finite number; check the family's density")
        values = {
            "elpd": float(fit.elpd_by_subject.sum()),
            **{n: float(getattr(fit, n)) for n in ("elpd_joint", "mcse", "elbo", "seconds")},
            **{n: int(getattr(fit, n)) for n in ("steps", "attempts", "floored")},
        }
        arrays = {name: _narrowed(array) for name, array in fit.state.items()}
        arrays[SCORES] = fit.elpd_by_subject
        return Record.of(step.key, model.name, values, arrays, {**STATE_DIMS, SCORES: ("subject",)})

    def _plan(self, step: Step, first: Record | None) -> Record:
        from cvvb_core.evidence import PLAN_DIMS
        from cvvb_core.evidence.tasks import plan_evidence

        model, trials = self.models[step.model], self.datasets[step.dataset][0]
        started = time.thread_time()
        plan = plan_evidence(model, trials, self.seed, self.evidence, _warm_start(first))
        values = {"method": str(plan.method), "elbo": float(plan.elbo), "note": plan.note}
        values["seconds"] = time.thread_time() - started
        return Record.of(step.key, model.name, values, plan.arrays, PLAN_DIMS)

    def _batch(self, step: Step, plan: Record) -> Record:
        from cvvb_core.evidence.tasks import run_batch

        model, trials = self.models[step.model], self.datasets[step.dataset][0]
        method: Any = step.key.kind
        started = time.thread_time()
        weights = run_batch(model, trials, plan_of(plan), method, self.seed, step.key.part)
        values = {"seconds": time.thread_time() - started}
        dims = {LOG_WEIGHTS: ("draw",)}
        return Record.of(step.key, model.name, values, {LOG_WEIGHTS: weights}, dims)


def _warm_start(first: Record | None) -> dict[str, np.ndarray] | None:
    return None if first is None or first.failure else state_of(first)


def _narrowed(array: np.ndarray) -> np.ndarray:
    """Half the size, when that loses nothing."""
    with np.errstate(over="ignore"):
        narrow = array.astype(np.float32)
    return narrow if np.array_equal(narrow, array) else array

"""What a study's folds hold out, and why."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from cvvb.errors import InputError
from cvvb.text.wording import listing, quoted, suggestion
from cvvb_core.arrays import Ints, Mask
from cvvb_core.crossval.folds import By, split_by
from cvvb_core.crossval.schedule import Schedule, read_schedule
from cvvb_core.errors import ModelError
from cvvb_core.model.trials import Trials


@dataclass(frozen=True)
class FoldPlan:
    """`reason` completes the sentence "Folds hold out trials, because ..."."""

    by: By
    reason: str
    schedule: Schedule

    def for_rows(self, kept: Mask) -> FoldPlan:
        if self.schedule.blocks is None:
            return self
        return replace(self, schedule=replace(self.schedule, blocks=self.schedule.blocks[kept]))

    def assign(self, trials: Trials, folds: int, seed: int) -> Ints:
        try:
            return split_by(self.by, trials, self.schedule, folds, seed)
        except ModelError as error:
            raise InputError(str(error)) from None


def schedule_of(spec: Mapping[str, Any], trials: Trials) -> Schedule:
    """A study stored in format 1 has neither key."""
    interleaved = tuple(spec["cv"].get("interleaved", ()))
    return read_schedule(trials, interleaved, bool(spec["data"].get("trial")))


def plan_folds(spec: Mapping[str, Any], trials: Trials) -> FoldPlan:
    schedule, asked = schedule_of(spec, trials), spec["cv"].get("by", "auto")
    if asked != "auto":
        return FoldPlan(asked, "the study asks for that", schedule)
    if schedule.blocks is None:
        hidden = f"the rows are sorted by {schedule.sorted_by}, which hides any blocks"
        reason = hidden if schedule.sorted_by else "no factor in use comes in runs of rows"
        return FoldPlan("trials", reason, schedule)
    blocks = int(schedule.blocks.max()) + 1
    if blocks < max(spec["cv"]["folds"], 3) or blocks == trials.n_subjects:
        return FoldPlan("trials", "there are too few blocks to hold out", schedule)
    if trials.block is not None:
        return FoldPlan("blocks", "the study names them", schedule)
    comes = "comes" if len(schedule.blocked) == 1 else "come"
    return FoldPlan("blocks", f"{listing(schedule.blocked)} {comes} in runs of rows", schedule)


def check_folds(spec: Mapping[str, Any], trials: Trials) -> list[str]:
    """Warnings about the folds. Raises InputError if they cannot be made."""
    known = [*trials.factors, *trials.covariates]
    for name in spec["cv"]["interleaved"]:
        if name not in known:
            raise InputError(
                f"cv.interleaved: no formula uses {quoted(name)}.{suggestion(name, known)}"
            )
    plan = plan_folds(spec, trials)
    plan.assign(trials, spec["cv"]["folds"], spec["cv"]["seed"])
    schedule, found = plan.schedule, []
    if plan.by == "trials" and schedule.blocked:
        found.append(blocked_warning(schedule.blocked))
    if schedule.sorted_by and schedule.blocks is None and (trials.factors or trials.covariates):
        found.append(
            f"The rows are sorted by {schedule.sorted_by}, so cvvb cannot see whether a factor "
            "came in blocks, and takes each to change from trial to trial. If one did come in "
            "blocks, conclusions about it can be false: set data.block or data.trial."
        )
    return found


def blocked_warning(blocked: list[str]) -> str:
    return (
        f"The folds hold out single trials, but {listing(blocked)} came in blocks. Drift from "
        'block to block can then pass for an effect, so no conclusion about that can be "yes". '
        'Use cv.by = "blocks", in a new folder.'
    )

"""Conclusions in words. The report, the terminal and the notebook view all use these."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cvvb.comparison.matched_pairs import INTERCEPT, Question
from cvvb.comparison.stored_run import Run
from cvvb.conclusions import rules
from cvvb.conclusions.average import Size
from cvvb.conclusions.conclude import Conclusion, conclude
from cvvb.reporting.glossary import meaning
from cvvb.text.terminal import printable
from cvvb_core.crossval.schedule import Kind

_ORDER = (rules.YES, rules.UNCLEAR, rules.NO)
_ACCUMULATOR = {"M": " (match or mismatch)", "R": " (the response)"}
_SIGN = " (of the prediction error)"
_WIDTHS = {0.5: "half", 2.0: "twice"}
_LINE = 100


class Finding(NamedTuple):
    """`cautions` are what keeps the answer from being a plain one."""

    conclusion: str
    question: str
    answer: str
    cautions: tuple[str, ...]
    found: Conclusion

    @property
    def is_plain_no(self) -> bool:
        return self.conclusion == rules.NO and not self.cautions


def findings(run: Run) -> list[Finding]:
    """In the order of the questions."""
    several = len({model.family for model in run.inputs.candidates}) > 1
    return [
        Finding(
            found.answer.conclusion,
            _question(found.support.question, several),
            _answer(found),
            tuple(_cautions(found)),
            found,
        )
        for found in conclude(run)
    ]


def leading(found: Sequence[Finding]) -> list[Finding]:
    """What a first screen shows in full, with "yes" first."""
    shown = [one for one in found if not one.is_plain_no]
    return sorted(shown, key=lambda one: _ORDER.index(one.conclusion))


def ruled_out(found: Sequence[Finding]) -> str:
    """The rest, in one sentence."""
    several = len({one.found.support.question.family for one in found}) > 1
    labels = [one.found.support.question.label(several) for one in found if one.is_plain_no]
    return f"Not needed: {'; '.join(labels)}." if labels else ""


def as_text(found: Sequence[Finding]) -> str:
    entries = [
        (one.conclusion, [f"{one.question} {one.answer}", *(f"! {c}" for c in one.cautions)])
        for one in leading(found)
    ]
    entries += [(rules.NO, [rest])] if (rest := ruled_out(found)) else []
    return "".join(
        textwrap.fill(
            printable(text),
            _LINE,
            initial_indent=f"{'' if number else tag.capitalize():<9}",
            subsequent_indent=" " * 9,
            break_on_hyphens=False,
        )
        + "\n"
        for tag, texts in entries
        for number, text in enumerate(texts)
    )


def _question(question: Question, with_family: bool) -> str:
    family, parameter, factor, instead_of = question
    words = meaning(family, parameter).split()
    if parameter not in words:
        words.append(parameter)
    name = " ".join([family, *words] if with_family else words)
    if question.frees_constant:
        by = "" if factor == "1" else f" by {factor}"
        return f"Should {name} be estimated{by}, rather than {instead_of}?"
    if factor == INTERCEPT:
        return f"Does {name} need an intercept?"
    if "*" in factor:
        return f"Does {name} need the interaction {factor}, beyond {instead_of}?"
    if instead_of:
        return f"Does {name} need all levels of {factor}, beyond the coarser {instead_of}?"
    gloss = _SIGN if factor == "sign" and "." in parameter else _ACCUMULATOR.get(factor, "")
    return f"Does {name} change with {factor}{gloss}?"


def _answer(found: Conclusion) -> str:
    answer, average = found.answer, found.evidence.average
    size = f"{_size(average.size)}." if average and average.size else ""
    estimate = size and f" The average change is {size}"
    if answer.conclusion == rules.YES:
        return f"On average, by {size}" if size else f"Supported by {_and(answer.basis)}."
    if answer.conclusion == rules.NO:
        return f"Ruled out by {_and(answer.basis)}.{estimate}"
    return {
        rules.CONFLICT: f"The evidence conflicts: {_and(answer.in_favour)} for, and "
        f"{_and(answer.against)} against.",
        rules.PEOPLE_DIFFER: "People seem to differ in it, with no clear change on average.",
        rules.CONFOUNDED: "Nothing can decide this: nearly everyone met its levels in one order, "
        "so practice or fatigue could make the same difference.",
        rules.WRONG_FOLDS: "Probably, but not shown." if answer.in_favour else "Not settled.",
        rules.MIMICKED: "It does in one good model, but another predicts as well without it, by "
        "changing other parameters.",
        rules.TOO_LITTLE: "These data cannot tell.",
    }[answer.basis[0]] + estimate


def _cautions(found: Conclusion) -> Iterator[str]:
    answer, evidence, factor = found.answer, found.evidence, found.support.question.factor
    if rules.WRONG_FOLDS in answer.basis:
        yield f'{factor} came in blocks, but folds held out trials. Run with cv.by = "blocks".'
    if rules.CONFOUNDED in answer.basis:
        yield (
            "If the rows were only sorted this way, set data.trial, or list the factor in "
            "cv.interleaved."
        )
    if (
        answer.conclusion == rules.YES
        and not evidence.average
        and evidence.kind != Kind.INTERLEAVED
    ):
        yield "No average change could be had, so it may be only that people differ in it."
    if found.is_fragile:
        yield (
            "Provisional: a close call, from screening's approximate fits. The evidence stage "
            "settles it with exact draws, if evidence.questions is on."
        )
    if found.strays:
        yield found.strays
    for width, other in found.flips.items():
        yield f'With priors {_WIDTHS[width]} as wide, the conclusion would be "{other}".'
    if found.support.missing_pairs:
        yield "Provisional: some models that bear on this failed or are unfinished."


def _size(size: Size) -> str:
    def shown(value: float) -> str:
        if size.quantity == "difference":
            return f"{value:+.2g}"
        return f"{value - 1:+.{1 if abs(size.value - 1) < 0.05 else 0}%}"

    odds = " in the odds" if size.quantity == "odds ratio" else ""
    interval = f"95% interval {shown(size.low)} to {shown(size.high)}"
    return f"{shown(size.value)}{odds} {size.label} ({interval})"


def _and(names: Sequence[str]) -> str:
    return " and ".join(name if name == rules.ELPD else f"the {name}" for name in names)

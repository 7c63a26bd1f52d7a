"""Gathers the evidence on each question of a run, and says what more would settle it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from cvvb.comparison.inclusion import Support, weigh_factors
from cvvb.comparison.matched_pairs import Pair, Question
from cvvb.comparison.stored_run import Run
from cvvb.conclusions import rules
from cvvb.conclusions.average import average_change
from cvvb.conclusions.bayes_factors import (
    WIDTHS,
    BetweenTerms,
    by_marginal_likelihood,
    for_an_average_change,
)
from cvvb.conclusions.posteriors import Posteriors
from cvvb.conclusions.rules import Answer, Evidence, decide
from cvvb.conclusions.strays import rests_on_strays
from cvvb.study.folds import schedule_of
from cvvb_core.crossval.schedule import Kind
from cvvb_core.model.design import Design
from cvvb_core.posterior.nested import Embedding

# An interaction is of the first kind here that any of its factors has.
_KINDS = (Kind.BETWEEN, Kind.FIXED_ORDER, Kind.ONE_BLOCK, Kind.GRADUAL, Kind.BLOCKED)
# The answers that exact draws or a marginal likelihood could change.
_OPEN = ((rules.TOO_LITTLE,), (rules.PEOPLE_DIFFER,), (rules.MIMICKED,), (rules.AVERAGE,))
# Measured against exact draws on the published data: along the ridge of c, A and τ, a variational
# average can be off by two of its errors. An answer must stand with errors this many times as wide.
_SLACK = 1.5


@dataclass(frozen=True)
class Conclusion:
    """`flips` has the answers that other prior widths give. `wanted` models would add evidence.

    `is_fragile` says that the answer rests on a variational average, and only just.
    """

    support: Support
    evidence: Evidence
    answer: Answer
    flips: dict[float, str]
    strays: str
    wanted: tuple[int, ...]
    is_fragile: bool = False


def conclude(run: Run, use_evidence: bool = True) -> list[Conclusion]:
    """Unless `use_evidence`, from screening alone, whatever else the run holds."""
    return list(_Questions(run, use_evidence))


def models_for_questions(run: Run) -> list[str]:
    """The keys of the models whose marginal likelihoods or draws the questions need."""
    wanted = {model for found in conclude(run, use_evidence=False) for model in found.wanted}
    return sorted(run.inputs.candidates[model].key for model in wanted)


class _Questions:
    def __init__(self, run: Run, use_evidence: bool) -> None:
        self._ranking, self._use_evidence = run.ranking, use_evidence
        self._posteriors = Posteriors(run, use_evidence)
        self._kinds = schedule_of(run.inputs.manifest["spec"], run.inputs.trials).kinds
        self._between: list[BetweenTerms] = []

    def __iter__(self) -> Iterator[Conclusion]:
        for support in weigh_factors(self._ranking):
            design = self._posteriors.design(support.best.including)
            evidence = Evidence(
                self._kind(support.question, design),
                self._ranking.inputs.by,
                support.overall.sign,
                support.best in support.complete,
                by_marginal_likelihood(self._ranking, support, self._posteriors)
                if self._use_evidence
                else None,
                is_selected=self._ranking.inputs.search is not None,
            )
            is_fragile = False
            if evidence.kind == Kind.BETWEEN:
                evidence, wanted = self._weigh_between(support, evidence)
            else:
                evidence, wanted, is_fragile = self._weigh_within(support, evidence, design)
            answer = decide(evidence)
            others = {width: decide(evidence, width).conclusion for width in WIDTHS}
            flips = {width: other for width, other in others.items() if other != answer.conclusion}
            needs_elpd = decide(replace(evidence, elpd=0)).conclusion != answer.conclusion
            strays = rests_on_strays(self._ranking, support, design, needs_elpd)
            yield Conclusion(support, evidence, answer, flips, strays, wanted, is_fragile)

    def _kind(self, question: Question, design: Design) -> Kind:
        if not _has_an_average(question, design):
            return Kind.INTERLEAVED
        kinds = {self._kinds.get(name) for name in question.factor.split("*")}
        return next((kind for kind in _KINDS if kind in kinds), Kind.INTERLEAVED)

    def _weigh_within(
        self, support: Support, evidence: Evidence, design: Design
    ) -> tuple[Evidence, tuple[int, ...], bool]:
        pair = self._nearest([p for p in support.complete if p.including == support.best.including])
        posterior, is_fragile = self._posteriors.group_level(pair.including), False
        if posterior and _has_an_average(support.question, design):
            simpler = Embedding.of(self._posteriors.design(pair.excluding), design)
            evidence = replace(
                evidence,
                average=average_change(design, posterior, simpler, support.question),
                average_bf=for_an_average_change(posterior, simpler),
            )
            if not (evidence.elpd or evidence.is_matched):
                evidence = replace(evidence, rival_p=self._rival_p(support))
            if posterior.is_variational:
                wider = average_change(design, posterior.widened(_SLACK), simpler, support.question)
                otherwise = decide(replace(evidence, average=wider)).conclusion
                is_fragile = decide(evidence).conclusion not in (otherwise, rules.UNCLEAR)
        answer = decide(evidence)
        if answer.basis not in _OPEN or answer.against:
            return evidence, pair[:1] if is_fragile else (), is_fragile
        # A marginal likelihood cannot vouch for a blocked factor, but exact draws come with it.
        return evidence, pair if evidence.kind == Kind.INTERLEAVED else pair[:1], is_fragile

    def _rival_p(self, support: Support) -> float:
        """Parameters mimic each other, so a change can show in one model and not in another."""
        pair = self._nearest([p for p in support.complete if p.excluding == support.best.excluding])
        design, simpler = map(self._posteriors.design, pair)
        if not (posterior := self._posteriors.group_level(pair.including)):
            return 0.0
        return average_change(design, posterior, Embedding.of(simpler, design), support.question).p

    def _weigh_between(
        self, support: Support, evidence: Evidence
    ) -> tuple[Evidence, tuple[int, ...]]:
        model = support.best.including
        terms = next((known for known in self._between if model in known.embeddings), None)
        if terms is None:
            terms = BetweenTerms(self._ranking, model, self._posteriors)
            self._between.append(terms)
        pairs = terms.within_reach(support.complete)
        if not (terms.posterior and pairs):
            return evidence, (terms.fullest,) if pairs else self._nearest(support.complete)
        fullest = max(pairs, key=lambda pair: len(terms.embeddings[pair.excluding].mean))
        simpler = terms.embeddings[fullest.excluding]
        average = average_change(terms.design, terms.posterior, simpler, support.question)
        evidence = replace(evidence, average=average, average_bf=terms.bayes_factor(pairs))
        return evidence, (terms.fullest, terms.likeliest)

    def _nearest(self, pairs: list[Pair]) -> Pair:
        rank = self._ranking.columns["rank"]
        return min(pairs, key=lambda pair: rank[list(pair)].max())


def _has_an_average(question: Question, design: Design) -> bool:
    """Freeing a constant is no change between conditions, unless the constant sets the scale."""
    predictor = design.predictors.get(question.parameter)
    return predictor is not None and (not question.frees_constant or predictor.parameter.sets_scale)

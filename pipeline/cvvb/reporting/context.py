"""What the templates of a run's report ask for."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np

from cvvb.comparison.notes import LEAKY_FOLDS, search_summary
from cvvb.comparison.stored_run import Run
from cvvb.errors import InputError
from cvvb.fitted.predictive import predict
from cvvb.fitted.source import Source, run_title
from cvvb.plots import comparisons
from cvvb.reporting import glossary
from cvvb.reporting.by_speed import BySpeed
from cvvb.reporting.images import Image, image
from cvvb.reporting.model_context import ModelContext
from cvvb.reporting.ranking_context import RankingContext, Row
from cvvb_core.errors import ModelError
from cvvb_core.settings import ROUGH_SE

# Chosen for time: the data sets simulated from the leader of each other family.
_RIVAL_REPLICATES = 30


class ReportContext(ModelContext):
    """The fitted model is the one that the answer names."""

    leaky_folds = LEAKY_FOLDS
    rough_se = ROUGH_SE
    the_model = "the best model"

    def __init__(self, run: Run, models: RankingContext | None = None) -> None:
        self.run, self.ranking, self.manifest = run, run.ranking, run.inputs.manifest
        self.title = run_title(run)
        self.models = models or RankingContext(run)
        self.search_summary = search_summary(run.ranking)
        favourite = self.models.favourite
        if favourite and favourite is not self.models.ranked[0]:
            self.the_model = "the best supported model"
        name = favourite["name"] if favourite else None
        read = partial(Source.from_run, run, name) if self.models.ranked else None
        super().__init__(run.inputs.trials, self.manifest["spec"], self.manifest["excluded"], read)

    @cached_property
    def rivals(self) -> list[BySpeed]:
        """A family can predict best and still miss what the task is about, as can the others."""
        leaders = {row["family"]: row["name"] for row in reversed(self.models.ranked)}
        found, own = [], self.source.design.model.family.name if self.source else ""
        for family in (name for name in self.models.families if name in leaders and name != own):
            with suppress(InputError, ModelError):
                source = Source.from_run(self.run, leaders[family])
                predictive = predict(source.estimates, source.study.seed, _RIVAL_REPLICATES)
                found.append(BySpeed(source, predictive))
        return found

    @property
    def agreement(self) -> tuple[float, int]:
        return comparisons.rank_agreement(self.ranking)

    @property
    def evidence_methods(self) -> list[str]:
        return [row["log_ml_method"] for row in self.models.sampled if row["log_ml_method"]]

    @property
    def references(self) -> list[str]:
        cited = {"cvvb", "prior", *self.models.families, *self.evidence_methods}
        return sorted(text for name, text in glossary.REFERENCES.items() if name in cited)

    @property
    def priors(self) -> list[tuple[str, Any]]:
        """The default prior of each parameter that some model estimates, by family."""
        if self.estimates is None:
            return []
        found = {
            (model.family.name, parameter)
            for model in self.run.study.models
            for parameter in model.parameters
            if model.formulas[parameter.name].constant is None
        }
        return sorted(found, key=lambda item: (item[0], item[1].name.lower()))

    @property
    def convergence(self) -> dict[str, Any]:
        scores = self.ranking.scores
        done = {name: values[scores.done] for name, values in scores.values.items()}
        return {
            "total": scores.done.size,
            "done": int(scores.done.sum()),
            "failed": int(scores.failed.sum()),
            "retried": int((done["attempts"] > 1).sum()),
            "steps": np.quantile(done["steps"], [0.5, 1]) if scores.done.any() else [np.nan] * 2,
            "seconds": done["seconds"].sum(),
        }

    def subjects_image(self, rival: Row) -> Image:
        best = self.models.ranked[0]["position"]
        return image(comparisons.draw_subjects, self.ranking, best, rival["position"])

    def image(self, name: str) -> Image:
        """Named as in `cvvb.figures`."""
        drawings: dict[str, Any] = {
            "ranking": (comparisons.draw_ranking, self.ranking, 15),
            "inclusion": (comparisons.draw_inclusion, self.models.supports),
            "evidence": (comparisons.draw_evidence, self.ranking),
        }
        return image(*drawings[name]) if name in drawings else super().image(name)

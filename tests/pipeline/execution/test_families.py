from dataclasses import dataclass, replace

from cvvb.api.results import Results
from cvvb.execution.driver import execute
from cvvb.execution.workers import Where
from cvvb.study import load_study
from cvvb_core.families import FAMILIES
from cvvb_core.model.family import Parameter
from support.instant_job import InstantJob, study_keys, take_fits, trial_table


@dataclass(frozen=True)
class Mine(FAMILIES["lba"]):
    fingerprint: str = ""

    @property
    def name(self):
        return "mine"

    @property
    def parameters(self):
        return (*FAMILIES["lba"]().parameters, Parameter("rank"))


def test_editing_a_family_refits_only_its_models(tmp_path, client):
    study = load_study(study_keys(models={"c": ["1"]}), trial_table())

    def run_with(fingerprint):
        mine = replace(study.models[0], family=Mine(fingerprint=fingerprint))
        both = replace(study, models=(*study.models, mine))
        return Results(execute(both, tmp_path, "screen", Where(client), InstantJob)).table

    table = run_with("first draft").sort_values("family")
    assert table.family.tolist() == ["lba", "lba", "mine"]
    assert table.rank_formula.tolist() == ["", "", "1"]
    assert len(take_fits(tmp_path)) == 9
    run_with("second draft")
    assert [name[:5] for name, _ in take_fits(tmp_path)] == ["mine:"] * 3

import json
import pickle

import numpy as np
import pytest

from cvvb import Family, InputError
from cvvb.reading.toml import read_toml
from cvvb.study import load_study, study_from_spec
from cvvb_core.model.specification import Priors
from cvvb_core.settings import EvidenceSettings, ScreenSettings


def names(study):
    return [model.name for model in study.models]


def rebuild(study):
    spec = json.loads(json.dumps(study.spec))
    return study_from_spec(spec, study.trials, study.excluded, study.warnings)


def test_duplicates_keep_their_first_spelling(frame, load):
    study = load(frame, {"c": ["1", "E"], "v": ["E*M", "M * E"]})
    assert names(study) == ["c~1, A~1, v~E*M, tau~1", "c~E, A~1, v~E*M, tau~1"]
    assert study.find_model(" v ~ M*E,c~E") is study.models[1]
    assert study.find_model("lba: v~M, A=0.5").name == "c~1, A=0.5, v~M, tau~1"
    with pytest.raises(InputError, match='uses "S"'):
        study.find_model("v~S")


def test_a_model_outside_the_candidates_can_have_its_columns_read(frame):
    study = load_study({"models": {"v": "R"}}, frame, model="v~S*R")
    assert study.find_model("v~S*R").name == "c~1, A~1, v~S*R, tau~1"


def test_lists_products_and_rules(frame, load):
    product = {"c": ["1", "E"], "v": ["M", "E*M"], "exclude": [{"c": "1", "v": ["M*E"]}]}
    listed = {"list": ["tau~E, v~M", "A=0, c~R"], "lapse": 0.03}
    assert names(load(frame, [product, listed])) == [
        "c~1, A~1, v~M, tau~1",
        "c~E, A~1, v~M, tau~1",
        "c~E, A~1, v~E*M, tau~1",
        "c~1, A~1, v~M, tau~E, lapse=0.03",
        "c~R, A=0, v~1, tau~1, lapse=0.03",
    ]


def test_settings_reach_the_core_and_survive_the_store(frame, load):
    study = load(
        frame,
        {"family": "LBA", "truncated_drift": True, "A": ["1", 1.0, 2], "v": "M", "s": 1},
        {
            "priors": {"mean": {"tau": -1.5}, "sd": {"v[match]": 2}, "slope_sd": 0.5},
            "cv": {"folds": 3, "seed": np.int64(4)},
            "screen": {"method": "hybrid", "factors": 5, "effort": 2},
            "evidence": {"top": 1, "target_se": 0.1, "method": "ais", "include": "v~M, A=2"},
        },
    )
    for same in (
        study,
        rebuild(study),
        pickle.loads(pickle.dumps(study)),
        load_study(study, frame),
    ):
        assert [model.formulas["A"].constant for model in same.models] == [None, 1, 2]
        assert same.models[0].family.truncated_drift
        assert same.models[0].priors == Priors({"tau": -1.5}, {"v[match]": 2}, {}, 0.5)
        assert (same.folds, same.seed, same.top) == (3, 4, 1)
        assert same.screen == ScreenSettings("hybrid", 5, 2)
        assert same.evidence == EvidenceSettings(method="ais", target_se=0.1)
        assert same.include == (study.models[2].key,)
        assert same.spec == study.spec
    assert rebuild(load_study(study, seed=9)).seed == 9


UNTIMED = Family("detection", {"d": "identity"}, lambda p, trials: -1 - p["d"] ** 2, timed=False)


def test_an_untimed_family_needs_no_times(frame, load):
    study = load(frame.drop(columns="rt"), {"family": UNTIMED, "d": ["1", "E"]})
    assert np.isnan(study.trials.rt).all()
    assert names(rebuild(study)) == ["detection: d~1", "detection: d~E"]
    assert study.find_model("d~E") is study.models[1]
    with pytest.raises(InputError, match="cannot be compared"):
        load(frame, [{"family": UNTIMED}, {"v": "M"}])


FAULTS = [
    ({"cv": {"fold": 3}}, 'unknown key cv.fold. Did you mean "folds"'),
    ({"modles": {}}, 'Did you mean "models"'),
    ({"seed": 1}, r"belongs under \[cv\]"),
    ({"factors": {"F": {"form": "E", "levels": {}}}}, 'factors.F.form. Did you mean "from"'),
    ({"factors": {"M": {"from": "E", "lag": 1}}}, "factors.M: in formulas, R and M"),
    ({"cv": {"folds": 1}}, "cv.folds should be greater than or equal to 2"),
    ({"cv": {"folds": True}}, "cv.folds should be a whole number"),
    ({"data": {"rt_unit": "sec"}}, "data.rt_unit should be 's' or 'ms'"),
    ({"data": {"rt_min": 200}}, "data.rt_min is in seconds.*0.2"),
    ({"data": {"rt_min": 2, "rt_max": 1}}, "rt_max to be above rt_min"),
    ({"data": {"renormalise": True}}, "needs rt_min or rt_max"),
    ({"data": {"rt_min": 20}}, "no trials are left"),
    ({"data": {"correct_response": 1, "correct_column": "S"}}, "not both"),
    ({"data": {"keep": {"E": "fast"}}}, 'data.keep.E: no row has "fast"'),
    ({"models": {"v": "M"}}, "models.v: M needs"),
    ({"models": {"t0": "1"}}, "unknown key models.t0"),
    ({"models": {"family": "lab"}}, 'Did you mean "lba"'),
    ({"models": {"family": "absent.py"}}, "does not exist"),
    ({"models": {"truncated_drift": "yes"}}, "models.truncated_drift should be true or false"),
    ({"models": {"c": [1, "E"]}}, "models.c: 1 could mean two things"),
    ({"models": {"A": "0.5"}}, "without quotes"),
    ({"models": {"c": []}}, "models.c is empty"),
    ({"models": {"c": "E*"}}, "models.c: .* empty name"),
    ({"models": {"c": "E/S"}}, 'models.c: "E/S" is not a column'),
    ({"models": {"c": "E", "v": "e"}}, "one spelling"),
    ({"models": {"A": -1}}, "must be positive"),
    ({"models": dict.fromkeys("cAvs", "E")}, "no fixed scale"),
    ({"models": {"c": "E", "list": ["c~1"]}}, r"two \[\[models\]\] tables"),
    ({"models": {"c": "E", "exclude": {"c": "S"}}}, "matches no model"),
    ({"models": {"c": "E", "exclude": {"c": "E"}}}, "leaves no models"),
    ({"models": [{}, {"truncated_drift": True}]}, "different options"),
    ({"models": dict.fromkeys("cAvs", ["E"] * 1000)}, "limit is 20,000"),
    ({"priors": {"mean": {"tua": 0}}}, 'priors.mean: no model estimates "tua"'),
    ({"priors": {"sd": {"tau": 0}}}, "priors.sd.tau should be greater than 0"),
    ({"evidence": {"include": ["c~E"]}}, "not among the candidates"),
]


@pytest.mark.parametrize(("tables", "message"), FAULTS)
def test_a_fault_is_named(tables, message, frame):
    with pytest.raises(InputError, match=message):
        load_study({"models": {"v": "R"}, **tables}, frame)


def test_paths_are_relative_to_the_study(frame, tmp_path):
    folder = tmp_path / "lab [2]"
    folder.mkdir()
    frame.to_csv(folder / "d.csv")
    (folder / "s.toml").write_text('[data]\npath = "d*.csv"\n[models]\nv = "R"\n')
    assert len(load_study(folder / "s.toml").trials) == 240


@pytest.mark.parametrize(
    "content",
    [
        '[a]\nb = "é"\n'.encode("utf-8-sig"),
        '[a]\r\nb = "é"\r\n'.encode("utf-16"),
        '[a]\rb = "é"\r'.encode("cp1252"),
        '```toml\n[a]\nb\xa0= "é"\n```\n'.encode(),
    ],
)
def test_toml_as_editors_save_it(content, tmp_path):
    (tmp_path / "s.toml").write_bytes(content)
    assert read_toml(tmp_path / "s.toml") == {"a": {"b": "é"}}


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("b = “x”", "curly"),
        (r'b = "C:\Users"', "single quotes"),
        ("b = lba", "needs quotes"),
        ('b = ["1", 0.5, E]', "needs quotes"),
    ],
)
def test_broken_toml_gets_a_hint(line, hint, tmp_path):
    (tmp_path / "s.toml").write_text(f"[a]\n{line}\n", encoding="utf-8")
    with pytest.raises(InputError, match=f"(?s)line 2.*{hint}"):
        read_toml(tmp_path / "s.toml")


def test_a_folder_is_no_study(tmp_path):
    with pytest.raises(InputError, match="is a folder"):
        load_study(tmp_path)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [("v ~ E*M", "follows the ~"), ("M + (1|subject)", "Leave this term out")],
)
def test_formulas_from_other_software_get_advice(formula, advice, frame, load):
    with pytest.raises(InputError, match=advice):
        load(frame, {"v": formula})

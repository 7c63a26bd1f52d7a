"""A study: the data, the candidate models, and how to compare them."""

from cvvb.study.load import DataSource, StudySource, load_study, study_from_spec
from cvvb.study.study import Study

__all__ = ["DataSource", "Study", "StudySource", "load_study", "study_from_spec"]

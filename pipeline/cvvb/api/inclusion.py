"""`cvvb.inclusion`: the evidence for each factor, as a table."""

import pandas as pd

from cvvb.api.results import RunSource, read_run
from cvvb.comparison.inclusion import VERDICTS, weigh_factors

_COLUMNS = (
    *("family", "parameter", "factor", "instead_of", "verdict", "elpd_gain", "dse", "low", "high"),
    *("subjects_for", "pairs", "pairs_for", "pairs_against", "log_bf", "log_bf_se", "bf_pairs"),
    *("rivals", "best_with", "best_without", "message"),
)


def inclusion(run: RunSource) -> pd.DataFrame:
    """The evidence for each factor in each parameter, from pairs of models that differ only in it.

    `run` is the folder of a finished or unfinished run, or what `cvvb.run` returned. There is a
    row for each question that has at least one pair with scores.

    Columns:
        family, parameter, factor: What is in question.
        instead_of: Empty when the simpler model just lacks the factor. Otherwise what it has in
            its place: a factor with merged levels, a sum without the interaction, or a constant.
        verdict: "include" or "exclude" if the 95% interval of `elpd_gain` leaves out zero and
            the gain is more than 4 either way; otherwise "unclear".
        elpd_gain, dse, low, high: Among the paired models, the ELPD of the best with the factor
            minus that of the best without; its paired standard error; and its 95% interval.
        subjects_for: How many subjects the first of those two predicts better.
        pairs, pairs_for, pairs_against: The number of pairs, and of those that clearly favour
            each side by the same rule.
        log_bf, log_bf_se, bf_pairs: The log Bayes factor for including it and its Monte Carlo
            error, over the pairs in which both marginal likelihoods can be trusted.
        rivals: How many lower-ranked models on the losing side of a verdict still cannot be told
            from the winner, because their differences are noisier. Any at all weaken the verdict.
        best_with, best_without: The two models behind `elpd_gain`.
        message: Why the row is incomplete, if it is.
    """
    ranking = read_run(run).ranking
    names = [model.name for model in ranking.inputs.candidates]
    rows = [
        (
            *found.question,
            VERDICTS[found.overall.sign],
            found.overall.gain,
            found.overall.dse,
            found.overall.gain - found.overall.margin,
            found.overall.gain + found.overall.margin,
            int((found.overall.by_subject > 0).sum()),
            *(len(found.pairs), found.count(1), found.count(-1)),
            *(found.log_bf, found.log_bf_se, found.bf_pairs, len(found.rivals)),
            *(names[found.best.including], names[found.best.excluding], found.message),
        )
        for found in weigh_factors(ranking)
    ]
    return pd.DataFrame(rows, columns=_COLUMNS)

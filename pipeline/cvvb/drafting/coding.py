"""Guessing how responses are coded: choices, accuracy, timeouts and withheld responses."""

from __future__ import annotations

import math

import numpy as np

from cvvb.drafting import column_names
from cvvb.drafting.answers import find_answers, use_answers
from cvvb.drafting.column_names import named
from cvvb.drafting.guess import Guess, real, unreal
from cvvb.drafting.rows import drop_blanks, keep_marked_trials, keep_response_events
from cvvb.drafting.scores import CLEAR_MAJORITY, Score, as_score, find_response, find_score
from cvvb.drafting.times import find_timeout_pile
from cvvb.reading.go_nogo import WITHHELD
from cvvb.reading.outcome_signs import determines
from cvvb.reading.text import as_number
from cvvb.reading.toml import toml_line
from cvvb.text.wording import counted, listing, quoted
from cvvb_core.arrays import Mask
from cvvb_core.model.trials import Factor

# A key that is never correct is a slip of the finger if it is rarer than this.
_STRAY_SHARE = 0.02
# Where nothing says which keys count, only one that is rarer still.
_STRAY_SHARE_UNSCORED = 0.002
# Fewer trials without a response than this share are timeouts, and not a go/no-go task.
_WITHHELD_SHARE = 0.1


def guess_coding(guess: Guess, stated: str | None) -> None:
    score = find_score(guess)
    name = stated or find_response(guess, score)
    guess.use("response", name)
    if score is None or determines(guess.factor(name).codes, guess.factor(score.name).codes):
        score = as_score(guess, name, column_names.OUTCOME_WORDS) or _as_accuracy(
            guess, name, score
        )
    if score is not None:
        guess.roles.add(score.name)
    keep_response_events(guess, name)
    absent = _no_response_levels(guess, name)
    if _go_nogo(guess, name, score, absent):
        return
    keep_marked_trials(guess, _choices(guess, name, score, absent))
    _omit(
        guess,
        name,
        [level for level in absent if level in guess.labels(name).present(guess.invited)],
    )
    if score is not None:
        _drop_unscored(guess, score)
    find_timeout_pile(guess)

    labels = guess.labels(name)
    response = Factor(labels.levels, labels.codes)
    guess.response = response.codes
    if score is not None and score.name == name:
        _by_accuracy(guess, score)
    elif answers := find_answers(guess, response, score.hits(guess) if score else None):
        use_answers(guess, answers, response, score is not None)
        _drop_strays(guess, name, set(answers.keys.values()), _STRAY_SHARE)
    elif score is not None and _with_accuracy(guess, name, score):
        pass
    else:
        _unscored(guess, name)


def _as_accuracy(guess: Guess, name: str, score: Score | None) -> Score | None:
    """A response that repeats the accuracy is the accuracy, but one key alone says nothing."""
    if score is None or score.name == name or len(real(guess.levels(name))) != 2:
        return score
    right = guess.labels(name).present(guess.rows & score.hits(guess))
    wrong = [level for level in real(guess.levels(name)) if level not in right]
    if len(right) != 1 or len(wrong) != 1 or len(real(guess.levels(score.name))) != 2:
        return score
    guess.passed_over[score.name] = "it repeats the response"
    return Score(name, right[0], wrong[0], score.known)


def _no_response_levels(guess: Guess, name: str) -> list[str]:
    """Blanks, words for a timeout, and codes that have no time or only the very longest."""
    labels = guess.labels(name)
    levels = labels.present(guess.invited)
    found = [x for x in levels if x in unreal([x]) or column_names.NO_RESPONSE.fullmatch(x.lower())]
    if "rt" not in guess.keys:
        return found
    others = guess.rows & ~guess.having(name, found)
    counts = np.bincount(labels.codes[guess.invited], minlength=len(labels.levels))
    for code in np.argsort(-counts)[:10]:
        own = guess.invited & (labels.codes == code)
        times, rest = guess.seconds[own & guess.rows], guess.seconds[others & ~own]
        if labels.levels[code] in found or not own.any() or not len(rest):
            continue
        late = (
            len(times) > 2
            and times.min() >= np.quantile(rest, 0.98)
            and np.ptp(times) < 0.1 * times.min()
        )
        if late or not len(times):
            found.append(labels.levels[code])
    return found


def _omit(guess: Guess, name: str, levels: list[str]) -> None:
    """An empty cell needs no rule."""
    times = guess.seconds[guess.invited & guess.having(name, levels)]
    guess.drop("omissions", name, [level for level in levels if level])
    if (left := guess.rows & ~guess.having(name, levels)).any():
        guess.rows = left
    if len(times := times[times > 0]) > 2 and np.ptp(times) < 0.1 * times.min():
        guess.notes["omissions"] = (
            "Trials with no response. They are left out. To model them instead, add "
            f"{toml_line('deadline', math.floor(100 * times.min()) / 100)}."
        )


def _choices(guess: Guess, name: str, score: Score | None, absent: list[str]) -> Mask:
    """The rows with a response that is sometimes correct."""
    rows = guess.rows & ~guess.having(name, absent)
    if score is not None and score.name != name:
        right = guess.labels(name).present(rows & score.hits(guess))
        if len(right) > 1:
            return rows & guess.having(name, right)
    elif score is None:
        labels = guess.labels(name)
        answers = find_answers(guess, Factor(labels.levels, labels.codes), None)
        if answers is not None:
            return rows & guess.having(name, answers.keys.values())
    return rows


def _drop_unscored(guess: Guess, score: Score) -> None:
    present = guess.labels(score.name).present(guess.invited)
    if unreal(guess.levels(score.name)):
        drop_blanks(guess, score.name)
    third = [level for level in real(present) if level not in (score.right, score.wrong)]
    count = int(np.count_nonzero(guess.rows & guess.having(score.name, third)))
    late = set(third) <= set(_no_response_levels(guess, score.name))
    if guess.drop("omissions", score.name, third) and count and not late:
        guess.doubt(
            f"{listing(third)} in {quoted(score.name)} ({counted(count, 'row')}) was taken for a "
            "timeout. If it marks rows that are not trials, move it from omissions to:",
            toml_line("exclude", {**guess.keys.get("exclude", {}), score.name: third}),
        )


def _drop_strays(guess: Guess, name: str, wanted: set[str], share: float) -> None:
    factor = guess.factor(name)
    rare = np.bincount(factor.codes) < share * len(factor.codes)
    strays = [x for x, few in zip(factor.levels, rare, strict=True) if few and x not in wanted]
    if len(factor.levels) - len(strays) >= 2:
        guess.drop("exclude", name, strays)


def _by_accuracy(guess: Guess, score: Score) -> None:
    guess.use("response", score.name)
    guess.keys["correct_response"] = score.right
    guess.notes["response"] = "Coded by accuracy: one accumulator is correct, the other wrong."
    guess.response = score.hits(guess).astype(np.int64)
    guess.correct = np.ones(len(guess.table), np.int64)
    score.confess(guess, "correct_response")


def _with_accuracy(guess: Guess, name: str, score: Score) -> bool:
    """With two responses, the accuracy tells which was correct."""
    hits = score.hits(guess)
    _drop_strays(guess, name, set(guess.labels(name).present(guess.rows & hits)), _STRAY_SHARE)
    keys = np.unique(guess.response[guess.rows])
    if len(keys) != 2:
        guess.passed_over[score.name] = "with more than two responses, accuracy is not enough"
        return False
    guess.keys |= {"correct_column": score.name, "correct_if": score.right}
    guess.notes["correct_column"] = "With two responses, the accuracy tells which was correct."
    guess.correct = np.where(hits, guess.response, keys.sum() - guess.response).clip(0)
    score.confess(guess, "correct_if")
    return True


def _unscored(guess: Guess, name: str) -> None:
    _drop_strays(guess, name, set(), _STRAY_SHARE_UNSCORED)
    score = _majority_code(guess, name)
    if score is None:
        guess.doubt(
            "No column seems to give the correct response, so the choices are taken to have none. "
            "If one does, use M for R in v, and write:",
            'correct_column = "COLUMN"',
        )
        return
    _by_accuracy(guess, Score(name, score.right, score.wrong, True))
    share = score.hits(guess)[guess.rows].mean()
    guess.doubt(
        f"{quoted(name)} was taken for accuracy, with {quoted(score.right)} ({share:.0%} of "
        "trials) meaning correct. If it is a choice, write R for M in the formulas, and remove:",
        toml_line("correct_response", score.right),
    )


def _majority_code(guess: Guess, name: str) -> Score | None:
    """Two codes of which one is clearly the commoner. Words such as left and right are choices."""
    factor = guess.factor(name)
    if len(factor.levels) != 2:
        return None
    shares = np.bincount(factor.codes) / len(factor.codes)
    right, wrong = (factor.levels[code] for code in np.argsort(-shares))
    coded = (right.casefold(), wrong.casefold()) in column_names.OUTCOME_CODES
    # 0 is never the code for correct.
    numbers = all(as_number(level) is not None for level in factor.levels) and as_number(right)
    if (coded or (numbers and numbers > 0)) and shares.max() > CLEAR_MAJORITY:
        return Score(name, right, wrong, False)
    return None


def _go_nogo(guess: Guess, name: str, score: Score | None, absent: list[str]) -> bool:
    """One key and many trials without it, or accuracy by which doing nothing is often correct."""
    made = guess.rows & ~guess.having(name, absent)
    withheld = guess.invited & ~made
    if (
        "rt" not in guess.keys
        or not made.any()
        or withheld.sum() < _WITHHELD_SHARE * guess.invited.sum()
    ):
        return False
    labels = guess.labels(name)
    counts = np.bincount(labels.codes[made])
    keys = [labels.levels[code] for code in np.flatnonzero(counts > _STRAY_SHARE * made.sum())]
    if len(keys) > 1 or (score is not None and score.name == name):
        score = score or _accuracy_of_all(guess, name)
        if score is None or score.hits(guess)[withheld].mean() < 0.5:
            return False
        if score.name != name or not _is_signalled(guess, made == score.hits(guess)):
            guess.doubt(
                f"{counted(int(withheld.sum()), 'row')} without a response were left out, though "
                "most are scored as correct. If they are no-go trials, write (with your deadline):",
                toml_line("withheld", WITHHELD),
                toml_line("deadline", _deadline(guess, made)),
            )
            return False
    elif named([name], column_names.ACCURACY):
        return False  # Errors have lost their times.
    else:
        guess.drop("exclude", name, [x for x in labels.present(made) if x not in keys])
    keep_marked_trials(guess, made & guess.invited, withheld)
    if score is not None:
        drop_blanks(guess, score.name)
    made, withheld = made & guess.invited, withheld & guess.invited
    words = real(labels.present(withheld & guess.having(name, absent)))
    label = words[0] if len(words) == 1 and score is None else WITHHELD
    omissions = {name: [x for x in absent if x and x != label and x in labels.present(withheld)]}
    untimed = withheld & ~guess.having(name, absent)
    omissions[guess.keys["rt"]] = guess.labels(guess.keys["rt"]).present(untimed)
    if omissions := {column: levels for column, levels in omissions.items() if levels}:
        guess.keys["omissions"] = omissions
        guess.notes["omissions"] = "These mark a withheld response."
    guess.keys |= {"withheld": label, "deadline": _deadline(guess, made)}
    guess.doubt(
        f"This looks like go/no-go, with {int(withheld.sum()):,} responses withheld. The file does "
        "not say how long subjects had, so the deadline is just past the slowest response. Put the "
        "true one, in seconds, in this line:",
        toml_line("deadline", guess.keys["deadline"]),
    )
    guess.rows, guess.seconds = guess.invited, np.where(made, guess.seconds, np.nan)
    response = Factor((label, keys[0]), made.astype(np.int64))
    guess.response = response.codes
    hits = score.hits(guess) if score else None
    if (score is None or score.name != name) and (
        answers := find_answers(guess, response, hits, label)
    ):
        use_answers(guess, answers, response, score is not None)
    elif score is not None and hits is not None:
        if blank := [x for x in labels.present(withheld) if x in absent and score.name != name]:
            guess.keys["omissions"] = omissions | {name: blank}
        _by_accuracy(guess, score)
        guess.notes["response"] = "Whether the response, or withholding it, was correct."
        guess.response, guess.correct = response.codes, (made == hits).astype(np.int64)
    return True


def _is_signalled(guess: Guess, go: Mask) -> bool:
    """Whether some column says when to go. If none does, the times may simply be missing."""
    columns = (guess.labels(name).codes[guess.invited] for name in guess.free)
    few = (codes for codes in columns if 10 * len(np.unique(codes)) <= len(codes))
    return any(determines(codes, go[guess.invited].astype(np.int64)) for codes in few)


def _accuracy_of_all(guess: Guess, name: str) -> Score | None:
    rows, guess.rows = guess.rows, guess.invited
    score = _majority_code(guess, name)
    guess.rows = rows
    return score


def _deadline(guess: Guess, made: Mask) -> float:
    return math.ceil(10 * np.nanmax(guess.seconds[made]) + 1e-9) / 10

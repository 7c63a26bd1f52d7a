"""Guessing the keys of `[data]`, step by step."""

from pathlib import Path

from cvvb.drafting.coding import guess_coding
from cvvb.drafting.guess import Guess
from cvvb.drafting.order import guess_order
from cvvb.drafting.routines import combine_routines
from cvvb.drafting.rows import drop_practice, drop_summaries
from cvvb.drafting.subjects import guess_subject, join_participants, look_for_restarts
from cvvb.drafting.times import guess_times, limit_times
from cvvb.reading.table import Table


def guess_columns(
    table: Table, subject: str | None, response: str | None, rt: str | None, people: Path | None
) -> Guess:
    guess = Guess(table)
    guess_subject(guess, subject)
    if rt is None:
        combine_routines(guess)
    drop_summaries(guess)
    drop_practice(guess)
    guess_times(guess, rt)
    look_for_restarts(guess, subject is not None)
    join_participants(guess, people)
    guess_coding(guess, response)
    limit_times(guess)
    guess_order(guess)
    return guess

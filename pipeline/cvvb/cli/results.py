"""`cvvb results`."""

from cvvb.cli.options import Format, FormatOption, RunArgument


def command(
    directory: RunArgument,
    form: FormatOption = Format.table,
) -> None:
    """Print the ranking of a finished or unfinished run."""
    from cvvb.ranking.api import results
    from cvvb.ranking.leaderboard import leaderboard
    from cvvb.tables import render
    from cvvb.terminal import notify

    table = results(directory)
    if form == Format.table:
        print(leaderboard(table), end="", flush=True)
    else:
        print(render(table.replace("", None), form), end="", flush=True)
    for note in table.attrs["notes"]:
        notify(note)

"""`cvvb results`."""

from cvvb.cli.options import Format, FormatOption, RunArgument


def command(
    directory: RunArgument,
    form: FormatOption = Format.table,
) -> None:
    """Print the ranking of a finished or unfinished run."""
    from cvvb.api.results import results
    from cvvb.comparison.text_table import leaderboard
    from cvvb.text.tables import render
    from cvvb.text.terminal import notify

    table = results(directory)
    if form == Format.table:
        print(leaderboard(table), end="", flush=True)
    else:
        print(render(table.replace("", None), form), end="", flush=True)
    for note in table.attrs["notes"]:
        notify(note)

"""`cvvb inclusion`."""

from cvvb.cli.options import Format, FormatOption, RunArgument

_DECIMALS = dict.fromkeys(("elpd_gain", "low", "high", "log_bf"), 1)
_ONLY_IN_FULL = ["dse", "log_bf_se", "best_with", "best_without", "message"]


def command(
    directory: RunArgument,
    form: FormatOption = Format.table,
) -> None:
    """Print the evidence for each factor in each parameter, from matched pairs of models."""
    from cvvb.api.inclusion import inclusion
    from cvvb.text.tables import render
    from cvvb.text.terminal import notify

    table = inclusion(directory)
    if form != Format.table:
        print(render(table.replace("", None), form), end="", flush=True)
    elif len(table):
        idle = {
            "family": table["family"].nunique() == 1,
            "instead_of": not table["instead_of"].any(),
            "rivals": not table["rivals"].any(),
            **dict.fromkeys(("log_bf", "bf_pairs"), not table["bf_pairs"].any()),
        }
        hidden = [*_ONLY_IN_FULL, *(name for name, is_idle in idle.items() if is_idle)]
        print(render(table.drop(columns=hidden), form, _DECIMALS), end="", flush=True)
    if table.empty:
        notify("No two scored models differ in just one factor of one parameter.")
    for message, rows in table[table["message"] != ""].groupby("message", sort=False):
        beyond = (" beyond " + rows["instead_of"]).where(rows["instead_of"] != "", "")
        about = ", ".join(dict.fromkeys(rows["factor"] + beyond + " in " + rows["parameter"]))
        notify(f"{about}: {message}")

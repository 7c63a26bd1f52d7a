"""How often cvvb concludes "yes" where the answer is known.

    python benchmarks/calibration.py --data FOLDER --out FOLDER [--stage all] [ROW ...]

The data folder holds wagenmakers2008.csv and rae2014.csv. The same command resumes.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd

from cvvb_cluster import connect

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support import calibration as cases

SOURCES = {"wagenmakers2008": cases.LEXICAL, "rae2014": cases.RAE}
# Placebos share their base model's fits, ten to a study.
TOGETHER = 10


def placebos(kind, count):
    def studies(data):
        for start in range(0, count, TOGETHER):
            name, source = list(SOURCES.items())[start // TOGETHER % 2]
            table = pd.read_csv(data / f"{name}.csv")
            yield cases.with_placebos(table, source, kind, range(start, start + TOGETHER))

    return studies


def real_effects(data):
    for name, source in SOURCES.items():
        yield cases.real_effects(source), pd.read_csv(data / f"{name}.csv")


ROWS = {
    "blocks": placebos("blocks", 100),
    "halves": placebos("halves", 40),
    "real": real_effects,
    "groups": lambda _: (cases.two_groups(seed, 2) for seed in range(40)),
    "no-groups": lambda _: (cases.two_groups(100 + seed, 1) for seed in range(40)),
    "detection": lambda _: (cases.signal_detection(seed) for seed in range(20)),
    "interleaved": lambda _: (cases.interleaved(seed) for seed in range(20)),
    "search": lambda _: (cases.million_models(seed) for seed in range(20)),
}


def summarise(row, found):
    print(f"\n{row}: {len(found)} studies")
    if row == "detection":
        print("smaller model first:", sum(t.n_effects.idxmin() == 0 for _, t in found))
        return
    table = pd.concat([conclusions for conclusions, _ in found]).reset_index()
    table["factor"] = table.factor.str.replace(r"P\d+", "placebo", regex=True)
    print(pd.crosstab([table.factor, table.parameter], table.conclusion, margins=True))
    print("ELPD alone would include:", (table.verdict == "include").sum())
    print("studies with any yes:", sum((c.conclusion == "yes").any() for c, _ in found), flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", default=list(ROWS), help=", ".join(ROWS))
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--stage", choices=("screen", "all"), default="screen")
    parser.add_argument("--top", type=int, default=1, help="evidence.top, with --stage all")
    parser.add_argument("--most", type=int, default=sys.maxsize, help="studies in each row")
    parser.add_argument("--workers", type=int)
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    with connect(
        profile=None, workers=args.workers, dashboard=None, workdir=args.out, notify=print
    ) as connection:
        for row in args.rows:
            found = []
            for number, (study, table) in zip(range(args.most), ROWS[row](args.data), strict=False):
                study, out = study | {"evidence": {"top": args.top}}, args.out / f"{row}-{number}"
                found.append(cases.run(study, table, out, connection.client, args.stage))
            summarise(row, found)


if __name__ == "__main__":
    main()

"""Find what differs between groups or along covariates, by region, and which parameter it is."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from sbi_dmri.cli.console import printable
from sbi_dmri.cli.options import add_output

_MOST_LISTED = 20  # effects on the console; the tables have all


def add_options(parser: ArgumentParser) -> None:
    text = "the output of `cohort --labels`; or folders of `fit --labels`, or one that holds them"
    parser.add_argument("results", nargs="+", type=Path, metavar="COHORT_DIR", help=text)
    parser.add_argument("--participants", type=Path, required=True, metavar="TSV", help="BIDS' participants.tsv")
    parser.add_argument("--formula", required=True, metavar="TEXT", help='of its columns, such as "group + age + sex"')
    parser.add_argument("--fdr", type=float, default=0.05, metavar="RATE", help="of false discoveries (default: 0.05)")
    add_output(parser, seeded=False)


def run(options: Namespace) -> None:
    from sbi_dmri.workflows.study import study

    settings = {"fdr": options.fdr, "out": options.out, "overwrite": options.overwrite}
    outcome = study(options.results, options.participants, options.formula, **settings)
    significant = outcome.effects[outcome.effects["significant"] == 1]
    changed = outcome.changes[outcome.changes["changed"] == 1].drop_duplicates(["label", "term"])
    print(f"{len(changed)} change(s) in a region, and {len(significant)} significant effect(s) on a parameter.")
    for row in significant.head(_MOST_LISTED).itertuples():
        interval = f"{row.q05:+.3g} to {row.q95:+.3g}"
        print(printable(f"  {row.term}, {row.region}: {row.parameter} {row.effect:+.3g} ({interval})"))
    for factor, tests in outcome.factors.groupby("factor", sort=False):
        print(printable(f"The levels of {factor} differ in {tests['changed'].sum()} region(s), by one overall test."))
    print(printable(f"The tables and report.html are in {options.out}."))

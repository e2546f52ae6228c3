"""`harness report`: the tables of stored runs, in any format."""

import argparse

from .._api.errors import UsageError
from ._common import amount, path

_PLOTS = (".png", ".pdf", ".svg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folders", nargs="+", type=path, metavar="DIR", help="run folders; shards of one run merge")
    parser.add_argument("--format", choices=("table", "md", "csv", "json", "latex", "html"), default="table")
    parser.add_argument("--out", type=path, metavar="FILE", help="write the report here instead of printing it")
    parser.add_argument("--details", action="store_true", help="add intervals, tests, metrics and the cost of a step")
    parser.add_argument("--against", metavar="SPEC", help="the row that others are compared with (default: vanilla)")
    parser.add_argument(
        "--max-loss",
        type=amount,
        metavar="POINTS",
        help="the accuracy that a sweep's best point may lose (default: 1)",
    )
    parser.add_argument("--plot", type=path, metavar="FILE", help="save accuracy against speed as .png, .pdf or .svg")
    parser.add_argument(
        "--published", metavar="paper|FILE.csv", help="set the run beside the EB-Decode paper's Table 1, or a CSV's"
    )


def main(args: argparse.Namespace) -> int:
    if args.plot and args.plot.suffix.lower() not in _PLOTS:
        raise UsageError(f"--plot needs a file name that ends in {', '.join(_PLOTS)}, not '{args.plot}'")
    if args.format in ("csv", "json") and (args.published or args.max_loss is not None):
        raise UsageError(f"--published and --max-loss shape tables, which --format {args.format} does not have")

    from .._report import files
    from .._report.analysis.results import summarise
    from .._report.render import export, markup, terminal
    from .._report.render.details import detail_tables
    from .._report.render.layout import default_tables
    from .._report.render.published import published_table
    from .._store.reading import load

    runs = load(args.folders, texts=args.format == "html")
    if not runs.groups:
        raise UsageError(f"there are no rows in {', '.join(map(str, args.folders))}")
    results = summarise(runs, args.against, intervals=args.details or args.format in ("csv", "json", "html"))

    if args.format in ("csv", "json"):
        text = export.as_csv(results) if args.format == "csv" else export.as_json(results)
    else:
        tables = default_tables(results, args.max_loss)
        if args.published:
            tables.append(published_table(results, args.published))
        if args.format == "html":
            from .._report.render.page import page

            text = page(runs, results, tables, detail_tables(results))
        else:
            render = {"table": terminal.render, "md": markup.markdown, "latex": markup.latex}[args.format]
            text = render([*tables, *(detail_tables(results) if args.details else ())])

    if args.plot:
        from .._report.render.plots import frontier_plot

        if (plot := frontier_plot(results, args.plot.suffix.lower()[1:])) is None:
            raise UsageError("nothing to plot: no row has both an accuracy and a speed-up")
        files.write(args.plot, plot)
    if args.out:
        files.write(args.out, text + "\n")
    else:
        print(text)
    return 0

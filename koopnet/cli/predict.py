"""Forecast along a log with a saved model, and past its last state."""

import argparse
import sys
from functools import partial

from koopnet.cli._log_options import add_log_options, log_options
from koopnet.cli._options import check_new_file


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", metavar="CHECKPOINT", help="a model, which remembers its columns")
    parser.add_argument("log", metavar="LOG", help="its last rows may have inputs and no states")
    parser.add_argument(
        "--horizon", type=int, metavar="N", help="start again from the log every N steps (default: the fit's)"
    )
    parser.add_argument(
        "--beyond",
        type=int,
        default=0,
        metavar="N",
        help="go on N steps after the log, holding its last input",
    )
    parser.add_argument(
        "--level", type=float, default=0.9, metavar="P", help="of the intervals: 0.5, 0.8, 0.9, 0.95 or 0.99"
    )
    parser.add_argument("--out", metavar="FILE.csv", help="where to write (default: standard output)")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    add_log_options(parser)


def execute(arguments: argparse.Namespace) -> None:
    check_new_file(arguments.out, arguments.overwrite, [arguments.checkpoint, arguments.log])

    from koopnet.data.writing import csv_text, write_csv
    from koopnet.experiments.logs.forecasts import forecast_columns
    from koopnet.experiments.logs.records import open_with_logs

    say = partial(print, file=sys.stdout if arguments.out else sys.stderr)
    model, log, own = open_with_logs(arguments.checkpoint, [arguments.log], log_options(arguments), say, True)
    horizon = own.horizon if arguments.horizon is None else arguments.horizon
    names, columns = forecast_columns(model, log, horizon, arguments.beyond, arguments.level)
    say(f"Forecast {len(columns[0]):,} rows, from the logged state every {horizon} steps.")
    if arguments.out:
        write_csv(arguments.out, names, columns)
        say(f"Wrote {arguments.out}.")
    else:
        sys.stdout.write(csv_text(names, columns))

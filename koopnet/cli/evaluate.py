"""Score a saved model on logs, beside holding the state."""

import argparse
from pathlib import Path

from koopnet.cli._log_options import add_log_options, log_options
from koopnet.cli._options import check_new_file
from koopnet.errors import ArgumentError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("checkpoint", metavar="CHECKPOINT", help="a model, which remembers its columns")
    parser.add_argument("logs", nargs="+", metavar="LOG", help="files, or folders of them")
    parser.add_argument(
        "--horizon", type=int, metavar="N", help="the steps ahead (default: those of the fit)"
    )
    parser.add_argument("--stride", type=int, metavar="N", help="rows between windows (default: horizon / 5)")
    parser.add_argument("--free-run", action="store_true", help="score the simulation of whole records")
    parser.add_argument(
        "--history", type=int, metavar="N", help="the samples that start a free run (default: up to 50)"
    )
    parser.add_argument("--out", metavar="FILE.json", help="also write every figure here")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    add_log_options(parser)


def execute(arguments: argparse.Namespace) -> None:
    check_new_file(arguments.out, arguments.overwrite, [arguments.checkpoint, *arguments.logs])
    if any(
        count is not None and count < 1 for count in (arguments.horizon, arguments.stride, arguments.history)
    ):
        raise ArgumentError("--horizon and --stride must be at least 1, and so must --history.")
    if (arguments.horizon or arguments.stride) if arguments.free_run else arguments.history:
        raise ArgumentError("--free-run takes --history. Without it, use --horizon and --stride.")

    from rich.console import Console

    from koopnet._files import write_json
    from koopnet.experiments.logs.evaluation import evaluate
    from koopnet.experiments.logs.free_runs import evaluate_free_run
    from koopnet.experiments.logs.records import open_with_logs

    model, log, own = open_with_logs(arguments.checkpoint, arguments.logs, log_options(arguments), print)
    name, horizon = Path(arguments.checkpoint).stem, arguments.horizon or own.horizon
    if arguments.free_run:
        metrics = evaluate_free_run(model, name, log, arguments.history, Console())
    else:
        metrics = evaluate(model, name, log, horizon, arguments.stride, Console())
    if arguments.out:
        write_json(arguments.out, metrics)

"""Learn models from logs, beside baselines, and compare them."""

import argparse
from pathlib import Path

from koopnet.cli._log_options import add_log_options, log_options
from koopnet.cli._options import add_run_options, run_experiment


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("logs", nargs="+", metavar="LOG", help="files, or folders of them")
    parser.add_argument(
        "--test", action="append", default=[], metavar="LOG", help="score on this, not on a share of the logs"
    )
    parser.add_argument(
        "--horizon", type=int, metavar="N", help="the steps ahead to fit for (default: up to 50)"
    )
    parser.add_argument(
        "--free-run", action="store_true", help="select models by the error of simulating whole records"
    )
    add_run_options(parser)
    add_log_options(parser)
    parser.epilog = (
        "Set any key of a `kind: log` config with --KEY VALUE or KEY=VALUE, as in --training.epochs 10."
    )


def execute(arguments: argparse.Namespace) -> None:
    own = {"logs": arguments.logs, "test": arguments.test, "horizon": arguments.horizon}
    config = {"kind": "log", **own, "free_run": arguments.free_run, "read": log_options(arguments)}
    run_experiment(config, Path(arguments.logs[0]).stem or "fit", arguments)

"""Run a whole experiment."""

import argparse
from pathlib import Path

from koopnet.cli._options import add_run_options, run_experiment


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", metavar="NAME_OR_YAML", help="a name from `koopnet list`, or a config file")
    add_run_options(parser)


def execute(arguments: argparse.Namespace) -> None:
    run_experiment(arguments.config, Path(arguments.config).stem, arguments)

"""Write a signal to add to the inputs on the next flight, so that its log shows how the plant responds."""

import argparse

from koopnet.cli._log_options import add_log_options, log_options
from koopnet.cli._named import add_named, named
from koopnet.cli._options import check_new_file


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sources", nargs="+", metavar="MODEL_OR_LOG", help="a checkpoint, or logs")
    parser.add_argument("--out", metavar="FILE.csv", required=True, help="gets a column t, and one per input")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    parser.add_argument("--duration", type=float, metavar="SECONDS", help="(default: as long as the log)")
    add_named(parser, "amplitude", "the signal is ± this (default: 15%% of half of each input's range)")
    add_named(parser, "input_limits", "±VALUE or LOW:HIGH (default: the range of the log)")
    parser.add_argument("--seed", type=int, default=0, metavar="N", help="another gives another signal")
    add_log_options(parser)


def execute(arguments: argparse.Namespace) -> None:
    amplitude, limits = (named(getattr(arguments, name), name) for name in ("amplitude", "input_limits"))
    check_new_file(arguments.out, arguments.overwrite, arguments.sources)

    from koopnet.experiments.excite import logged_inputs, write_dither

    inputs = logged_inputs(arguments.sources, log_options(arguments), print)
    write_dither(inputs, arguments.out, amplitude, limits, arguments.duration, arguments.seed, print)

"""Estimate angular velocity from a log of attitudes or directions, and plot it."""

import argparse
from pathlib import Path

from koopnet.cli._log_options import ATTITUDE_ROLES, add_log_options, log_options
from koopnet.errors import ArgumentError, OutputError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", metavar="LOG", help="a file, or a folder of files")
    parser.add_argument("--out", metavar="FILE.csv", required=True, help="gets a row for each row of the log")
    plot = parser.add_mutually_exclusive_group()
    plot.add_argument("--plot", metavar="FILE.png", help="where to draw the rates (default: beside --out)")
    plot.add_argument("--no-plot", action="store_true", help="draw nothing")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace files that this command did not write"
    )
    parser.add_argument(
        "--direction",
        action="append",
        metavar="X,Y,Z",
        help="in place of an attitude, the body's view of a fixed direction, as to the Sun; may be repeated",
    )
    smoothing = parser.add_argument_group("smoothing", "All are chosen from the data by default.")
    smoothing.add_argument("--alpha", type=float, metavar="S2", help="in s²; halves motion at 1/√alpha rad/s")
    smoothing.add_argument(
        "--order", type=int, metavar="P", help="the derivative to penalise; with --alpha, 1"
    )
    smoothing.add_argument(
        "--modes", type=int, metavar="N", help="the number of cosines on the longest segment"
    )
    smoothing.add_argument("--max-gap", metavar="SECONDS", help="the longest step to smooth across")
    add_log_options(parser, roles=(*ATTITUDE_ROLES, "rate"), resampling=False)
    parser.epilog = (
        "wx, wy and wz are in rad/s in the body frame, and empty where unknown. A --rate is only compared "
        "with them. Each estimate uses later rows too."
    )


def execute(arguments: argparse.Namespace) -> None:
    from koopnet._files import write_atomically
    from koopnet.data import LogSettings, read_samples
    from koopnet.data.logs.reading import check_samples
    from koopnet.estimation.recordings import COLUMNS, rate_recordings, write_rates

    options = {**dict.fromkeys(("position", "velocity", "state", "input"), "none"), **log_options(arguments)}
    if arguments.direction:
        if any(role in options for role in ATTITUDE_ROLES):
            raise ArgumentError("--direction stands in for the attitude. Name only one of the two.")
        options |= {"state": ",".join(arguments.direction), "quaternion": "none"}
    out = Path(arguments.out)
    plot = None if arguments.no_plot else Path(arguments.plot or f"{out.parent / out.stem}.png")
    _check_outputs(Path(arguments.log), out, plot, arguments.overwrite, ",".join(COLUMNS).encode())

    settings = LogSettings(**options, keep_ground=True)
    recordings = read_samples(arguments.log, settings)
    check_samples(recordings, settings)
    results = rate_recordings(recordings, arguments.alpha, arguments.modes, arguments.order, settings.max_gap)
    print(recordings[0].report)
    write_rates(out, results)
    print(f"Wrote {out}.")
    if plot:
        from koopnet.report.figures import png
        from koopnet.report.rates import logged_rates

        write_atomically(plot, png(logged_rates(results)))
        print(f"Drew {plot}.")


def _check_outputs(log: Path, out: Path, plot: Path | None, overwrite: bool, header: bytes) -> None:
    """Only an earlier result and its plot are replaced unasked, and the log never is."""
    if plot and (plot.suffix.lower() != ".png" or plot.resolve() == out.resolve()):
        raise OutputError(f"The plot needs a .png file of its own; got {plot}. Check --out and --plot.")
    earlier = False
    if out.is_file():
        with out.open("rb") as file:
            earlier = file.read(len(header)) == header
    for path in (path for path in (out, plot) if path and path.exists()):
        if path.is_dir() or (log.exists() and path.samefile(log)):
            raise OutputError(
                f"{path} is {'a folder' if path.is_dir() else 'the log itself'}. Name another file."
            )
        if not (overwrite or earlier):
            raise OutputError(f"{path} exists. Name another file, or pass --overwrite.")

"""Show what logs hold, plot them, and suggest the `fit` command."""

import argparse
import io
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from koopnet.cli._log_options import add_log_options, log_options
from koopnet.cli._options import check_new_file
from koopnet.errors import OutputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SOFTWARE = "koopnet inspect"  # written into the plot, so that a later run knows that it may replace it


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("logs", nargs="+", metavar="LOG", help="files, or folders of them")
    plot = parser.add_mutually_exclusive_group()
    plot.add_argument(
        "--plot", "--out", metavar="FILE.png", help="where to draw (default: NAME-inspect.png, here)"
    )
    plot.add_argument("--no-plot", action="store_true", help="draw nothing")
    parser.add_argument(
        "--overwrite", action="store_true", help="replace a file that this command did not write"
    )
    add_log_options(parser)
    parser.epilog = "The flags are those of `fit`. Roles that are not given are guessed."


def execute(arguments: argparse.Namespace) -> None:
    plot = Path(arguments.plot or f"{Path(arguments.logs[0]).resolve().stem}-inspect.png")
    if not arguments.no_plot:
        if plot.suffix.lower() != ".png":
            raise OutputError(f"The plot needs a .png file; got {plot}. Check --plot.")
        check_new_file(str(plot), arguments.overwrite or _is_own_plot(plot), arguments.logs)

    from koopnet.data import LogSettings
    from koopnet.data.logs.suggestions import suggest
    from koopnet.data.logs.survey import survey
    from koopnet.report.log_survey import excitation_lines, log_figure, survey_lines

    given = log_options(arguments)
    surveys = survey(arguments.logs, LogSettings(**given))
    print(*survey_lines(surveys), "", sep="\n")
    options, log, start, notes = suggest(arguments.logs, surveys, given)
    print(*notes, *([log.report, *excitation_lines(log)] if log else []), sep="\n")
    if log and not arguments.no_plot:
        _draw(plot, log_figure(log, start))
    words = ["koopnet", "fit", *arguments.logs]
    for key, value in options.items():
        flag = f"--{key.replace('_', '-')}"
        words += [flag] if value is True else [f"{flag}={value}"] if value.startswith("-") else [flag, value]
    print(f"\n{'To fit a model' if log else 'Once that is settled, start from'}:\n{shlex.join(words)}")


def _is_own_plot(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return _SOFTWARE.encode() in file.read(200)


def _draw(path: Path, figure: "Figure") -> None:
    from koopnet._files import write_atomically

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": _SOFTWARE})
    write_atomically(path, buffer.getvalue())
    print(f"Drew {path}.")

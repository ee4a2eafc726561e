"""The `koopnet` command. Each public module here is a command, with `configure` and `execute`.

They import the library inside `execute`, so that `--help` and usage errors need no torch.
"""

import argparse
import io
import pkgutil
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from koopnet import __version__
from koopnet.cli._options import import_plugin, split_overrides
from koopnet.errors import KoopnetError, KoopnetWarning

__all__ = ["main"]


def _parsers() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    parser = argparse.ArgumentParser(
        prog="koopnet", description="Learn Koopman models of spacecraft and rigid bodies, and control them."
    )
    parser.add_argument("--version", action="version", version=f"koopnet {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for file in (found.name for found in pkgutil.iter_modules(__path__) if not found.name.startswith("_")):
        module = import_module(f"koopnet.cli.{file}")
        name = getattr(module, "NAME", file)
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.configure(command)
        command.add_argument(
            "--plugin",
            action="append",
            default=[],
            metavar="FILE.py",
            help="import your own registered classes",
        )
        command.set_defaults(execute=module.execute)
    return parser, commands.choices


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status: 0, 2 for a user's mistake, 130 if interrupted."""
    words = list(sys.argv[1:] if argv is None else argv)
    parser, commands = _parsers()
    if isinstance(
        sys.stdout, io.TextIOWrapper
    ):  # a log's names and units may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            overrides: list[tuple[str, str]] = []
            if words and words[0] in commands and commands[words[0]].get_default("takes_overrides"):
                words, overrides = split_overrides(words, commands[words[0]])
            arguments = parser.parse_args(words, argparse.Namespace(overrides=overrides))
            for plugin in arguments.plugin:
                import_plugin(plugin)
            arguments.execute(arguments)
    except (KoopnetError, OSError) as failure:
        print(f"koopnet: error: {failure}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print(
            "koopnet: interrupted. A run goes on if you repeat it with --out DIR --resume.", file=sys.stderr
        )
        return 130
    return 0


def _show_warning(message: Any, category: type[Warning], *_: Any, **__: Any) -> None:
    kind = "warning" if issubclass(category, KoopnetWarning) else category.__name__
    print(f"koopnet: {kind}: {message}", file=sys.stderr)

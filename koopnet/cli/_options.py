"""Options that several commands share."""

import argparse
import importlib.util
import re
import sys
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from koopnet.errors import ConfigError, OutputError


def add_run_options(parser: argparse.ArgumentParser) -> None:
    """The options of a command that runs an experiment, config overrides among them."""
    parser.add_argument("--out", metavar="DIR", help="the folder for the results (default: runs/NAME-TIME)")
    parser.add_argument("--seeds", metavar="0,1,2", help="repeat into DIR/seed-N, and give mean and spread")
    earlier = parser.add_mutually_exclusive_group()
    earlier.add_argument("--overwrite", action="store_true", help="move an earlier run in DIR to DIR.old-N")
    earlier.add_argument("--resume", action="store_true", help="go on with an interrupted run in DIR")
    parser.epilog = "Override any config value with --KEY VALUE or KEY=VALUE, as in --data.train 200 seed=1."
    parser.set_defaults(takes_overrides=True)


def run_experiment(source: Any, name: str, arguments: argparse.Namespace) -> None:
    """Run a config under the options of `add_run_options`."""
    from koopnet._yaml import parse_yaml
    from koopnet.experiments import load_config, run, run_seeds

    if arguments.resume and arguments.out is None:
        raise ConfigError("--resume needs --out, the folder of the interrupted run.")
    overrides = {key: parse_yaml(text, f"The value of {key}") for key, text in arguments.overrides}
    out = arguments.out or Path("runs") / f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    config, options = (
        load_config(source, overrides),
        {"overwrite": arguments.overwrite, "resume": arguments.resume},
    )
    if arguments.seeds is None:
        run(config, out, **options)
    elif re.fullmatch(r"[0-9]+(,[0-9]+)*", arguments.seeds) and "seed" not in overrides:
        run_seeds(config, [int(seed) for seed in arguments.seeds.split(",")], out, **options)
    else:
        raise ConfigError("--seeds takes whole numbers joined by commas, as in 0,1,2, and replaces --seed.")


def check_new_file(out: str | None, overwrite: bool, sources: Sequence[str] = ()) -> None:
    """Refuse to replace a file unasked, or one that the command reads."""
    if out is not None and Path(out).exists():
        if Path(out).is_dir() or any(Path(s).exists() and Path(out).samefile(s) for s in sources):
            raise OutputError(f"{out} is a folder, or a file that this command reads. Name another file.")
        if not overwrite:
            raise OutputError(f"{out} exists. Name another file, or pass --overwrite.")


def split_overrides(
    words: list[str], parser: argparse.ArgumentParser
) -> tuple[list[str], list[tuple[str, str]]]:
    """Take `--key value`, `--key=value` and `key=value` out from among the parser's own words."""
    own = parser._option_string_actions
    kept, overrides, rest = [], [], iter(words)
    for word in rest:
        key, equals, value = word.partition("=")
        if key in own:
            kept.append(word)
            if not equals and own[key].nargs != 0 and (argument := next(rest, None)) is not None:
                kept.append(argument)
        elif key.startswith("--") and len(key) > 2:
            text = value if equals else next(rest, None)
            if text is None:
                raise ConfigError(
                    f"{key} is not an option, and as a config key it needs a value. See --help."
                )
            overrides.append((key[2:], text))
        elif equals and re.fullmatch(r"[\w.+-]+", key) and not Path(word).exists():
            overrides.append((key, value))
        else:
            kept.append(word)
    return kept, overrides


def import_plugin(file: str) -> None:
    """Run a user's Python file, for the classes that it registers."""
    path = Path(file)
    spec = importlib.util.spec_from_file_location(f"koopnet_plugin_{path.stem}", path)
    if not path.is_file() or spec is None or spec.loader is None:
        raise ConfigError(f"--plugin needs a Python file, and {path} is not one.")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)

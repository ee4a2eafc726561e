"""A run's outputs: its folder, its TensorBoard runs and its progress on the terminal."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any, Protocol

import yaml
from matplotlib.figure import Figure
from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn
from torch import nn

from koopnet._files import PathLike, write_atomically, write_json
from koopnet._yaml import read_yaml
from koopnet.checkpoint import save
from koopnet.errors import ConfigError, OutputError
from koopnet.report.board import Board
from koopnet.report.figures import png

_CONFIG = "config.yaml"


class Config(Protocol):
    """What a folder needs of an `Experiment`."""

    seed: int

    def model_dump(self, *, mode: str) -> dict[str, Any]: ...


def check_name(name: str) -> None:
    """Names of models and controllers become file names."""
    if not re.fullmatch(r"[A-Za-z0-9][\w.+-]{0,63}", name, re.ASCII):
        raise ConfigError(
            f'"{name}" cannot name a file. Use up to 64 letters, digits, hyphens and underscores.'
        )


def check_output_folder(path: Path, config: Config, overwrite: bool, resume: bool) -> bool:
    """Raise unless a run may write to `path`. Returns whether an earlier run is there."""
    if path.exists() and not path.is_dir():
        raise OutputError(f"{path} is a file. Name a folder for the results.")
    if not path.exists() or all(entry.suffix == ".partial" for entry in path.iterdir()):
        return False
    earlier = path / _CONFIG
    if not (earlier.is_file() and earlier.read_bytes().startswith(b"format: ")):
        raise OutputError(f"{path} holds files that are not a koopnet run. Choose an empty or new folder.")
    if overwrite == resume:
        raise OutputError(
            f"{path} holds an earlier run. Choose another folder, or pass one of --resume, to go on "
            "with it, and --overwrite, to move it aside."
        )
    if resume and not _same_config(earlier, config):
        raise OutputError(f"{path} was started with another config. Resume with {earlier} itself.")
    return True


def _same_config(file: Path, config: Any) -> bool:
    try:
        return type(config)(**read_yaml(file)).model_dump(mode="json") == config.model_dump(mode="json")
    except ConfigError:
        return False


class RunFolder:
    """Creates the folder and writes the resolved config. Every file is written whole or not at all.

    A folder that holds anything is refused, unless it is an earlier run and `overwrite` moves it aside or
    `resume` goes on with it.

    Attributes:
        facts: Saved in the `info` of every checkpoint.
    """

    def __init__(
        self,
        path: PathLike,
        config: Config,
        console: Console,
        overwrite: bool = False,
        resume: bool = False,
    ) -> None:
        self.path, self.config, self.console = Path(path), config, console
        self.facts: dict[str, Any] = {}
        self._boards: dict[str, Board] = {}
        if check_output_folder(self.path, config, overwrite, resume) and overwrite:
            self._move_aside()
        self.write(
            _CONFIG, yaml.safe_dump(config.model_dump(mode="json"), sort_keys=False, allow_unicode=True)
        )

    def _move_aside(self) -> None:
        here = self.path.resolve()
        aside = next(p for n in count(1) if not (p := here.with_name(f"{here.name}.old-{n}")).exists())
        aside.mkdir()
        for entry in sorted(here.iterdir(), key=lambda entry: entry.name == _CONFIG):
            entry.rename(aside / entry.name)
        self.say(f"Moved the earlier run to {aside}.")

    def say(self, text: str) -> None:
        """Print a line of plain text."""
        self.console.print(text, markup=False, highlight=False, soft_wrap=True)

    def write(self, name: str, content: bytes | str) -> None:
        """Write a file, by its path within the folder."""
        write_atomically(self.path / name, content)

    def write_json(self, name: str, values: Any) -> None:
        write_json(self.path / name, values)

    def checkpoint_path(self, name: str) -> Path:
        check_name(name)
        return self.path / f"{name}.safetensors"

    def resume_file(self, name: str) -> Path:
        """Where Lightning keeps the progress of one training."""
        return self.path / "progress" / f"{name}.ckpt"

    def save(self, name: str, module: nn.Module) -> None:
        """Save a model or controller, with the config and seed that made it."""
        info = {
            **getattr(module, "info", {}),
            **self.facts,
            "config": self.config.model_dump(mode="json"),
            "seed": self.config.seed,
        }
        object.__setattr__(module, "info", info)
        save(module, self.checkpoint_path(name))

    def board(self, name: str) -> Board:
        """The TensorBoard run of one model or controller."""
        if name not in self._boards:
            self._boards[name] = Board(self.path / "tensorboard" / name)
        return self._boards[name]

    def figure(self, name: str, figure: Figure, board: str = "comparison", tag: str | None = None) -> None:
        """Write figures/NAME.png, and log it to a TensorBoard run as figures/TAG."""
        image = png(figure)
        self.write(f"figures/{name}.png", image)
        self.board(board).image(f"figures/{tag or name}", image)

    @contextmanager
    def progress(self, description: str, total: int | None = None) -> Iterator[Callable[[int, str], None]]:
        """Show a bar while the block runs. Call what it gives with the amount done and a note."""
        text = TextColumn("{task.description}", markup=False)
        columns = (SpinnerColumn(), text, BarColumn(), TimeElapsedColumn())
        live = self.console.is_terminal
        with Progress(*columns, console=self.console, transient=True, disable=not live) as bar:
            task = bar.add_task(description, total=total)
            yield lambda done, note: bar.update(task, completed=done, description=f"{description}: {note}")
            self.say(f"{description} ({bar.tasks[0].elapsed:.1f} s)")

    @contextmanager
    def training(self, name: str, epochs: int) -> Iterator[Callable[[int, float | None, float], None]]:
        """An observer for `train` or `optimise` that moves a bar and logs both losses."""
        with self.progress(f"Training {name}", epochs) as update:

            def observe(epoch: int, train: float | None, validation: float) -> None:
                self.board(name).scalar("loss/train", train, epoch)
                self.board(name).scalar("loss/validation", validation, epoch)
                update(epoch, f"validation loss {validation:.3g}")

            yield observe

    def close(self) -> None:
        for board in self._boards.values():
            board.close()

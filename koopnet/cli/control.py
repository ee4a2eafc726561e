"""Build an LQR or MPC controller on a model, and save it."""

import argparse
import re
from typing import Any

from koopnet.cli._options import check_new_file
from koopnet.errors import ArgumentError

_NAMED = {
    "weights": "on the squared error of the state; with names, the rest has no weight (default: 1)",
    "input_weights": "on the squared inputs (default: 1)",
    "target": "the state to reach; with names, the rest is at rest at the identity",
    "input_limits": "±VALUE or LOW:HIGH (default: the range of the training data)",
    "input_rate_limits": "the same, per second (MPC)",
    "state_limits": "the same, for any parts but rotations (MPC)",
    "soft": "let the state limits be crossed by s, at a cost of VALUE × s² (MPC)",
}
_NUMBERS = {
    "horizon": (int, "the number of steps planned (MPC default: 20)"),
    "terminal_steps": (int, "weight the last state by the cost of this many more steps (MPC default: 100)"),
    "iterations": (int, "linearisations per step (mpc; default: 1)"),
    "disturbance_gain": (float, "from 0 to 1; above 0, removes the offset from a constant disturbance (mpc)"),
    "discount": (float, "the factor on each later step's cost (lqr; default: 1)"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "checkpoint", metavar="CHECKPOINT", help="a model, or a controller whose model to use"
    )
    parser.add_argument("--out", metavar="FILE", required=True, help="the .safetensors file to write")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    parser.add_argument(
        "--type",
        help="linear-mpc, or mpc or lqr, which take any model (default: linear-mpc if it fits, else mpc)",
    )
    for name, text in _NAMED.items():
        parser.add_argument(_flag(name), nargs="+", action="extend", metavar="[NAME=]VALUE", help=text)
    for name, (kind, text) in _NUMBERS.items():
        parser.add_argument(_flag(name), type=kind, metavar="N" if kind is int else "X", help=text)
    parser.epilog = (
        "A VALUE is one number, or one per component with commas between. A NAME is a part, a component or "
        "an input, as `koopnet show` lists them. For example: --weights attitude=1 rate=2 --target "
        "attitude=0,1,0,0 --input-limits 0.001 --state-limits wz=-0.1:0.2"
    )
    parser._negative_number_matcher = re.compile(r"-[\d.]|-inf")  # so that -1,0 and -1:2 are values


def execute(arguments: argparse.Namespace) -> None:
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    options = {name: _named(given[name], _flag(name)) for name in _NAMED if name in given}
    options |= {name: given[name] for name in _NUMBERS if name in given}
    check_new_file(arguments.out, arguments.overwrite)

    from koopnet.checkpoint import save
    from koopnet.experiments.control import design_controller

    controller = design_controller(arguments.checkpoint, arguments.type, options, print)
    save(controller, arguments.out)
    print(f"Saved the {type(controller).__name__} to {arguments.out}. Call it every {controller.dt:g} s.")


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _named(words: list[str], flag: str) -> Any:
    """One value, or a dict of values by name."""
    pairs = [word.rpartition("=") for word in words]
    values = {name: _value(text, flag) for name, _, text in pairs}
    if len(values) < len(words) or ("" in values and len(values) > 1):
        raise ArgumentError(
            f"{flag} takes one VALUE, with commas between its numbers, or a NAME=VALUE for each name; got "
            f"{' '.join(words)}."
        )
    return values.get("", values)


def _value(text: str, flag: str) -> Any:
    if ":" in text and flag.endswith("limits"):
        sides = zip(("min", "max"), text.split(":", 1), strict=True)
        return {side: _numbers(numbers, flag) for side, numbers in sides if numbers}
    return _numbers(text, flag)


def _numbers(text: str, flag: str) -> float | list[float]:
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError:
        raise ArgumentError(f'{flag} needs numbers with commas between them; got "{text}".') from None
    return numbers[0] if len(numbers) == 1 else numbers

"""Build an LQR or MPC controller on a model, or tune one, and save it."""

import argparse
import math
import shlex
from collections.abc import Iterator, Mapping
from typing import Any

from koopnet.cli._named import add_named, flag, named, names, words
from koopnet.cli._options import check_new_file
from koopnet.errors import ArgumentError

_LISTS = {
    "track": "the parts that matter (--tune default: positions, attitudes and angles, or else all)",
    "measured": "the parts that the controller gets, with NaN for a dropout; a filter estimates the rest",
}
_NAMED = {
    "weights": "on the squared error of the state; with names, the rest has no weight (default: 1)",
    "input_weights": "on the squared inputs (default: 1)",
    "input_change_weights": "on the squared change of the inputs in a step (MPC)",
    "cross_weights": "a matrix of states by inputs, on twice their product",
    "target": "the state to reach; with names, the rest is at rest at the identity",
    "input_limits": "±VALUE or LOW:HIGH (default: the range of the training data)",
    "input_rate_limits": "the same, per second (MPC)",
    "state_limits": "the same, for any parts but rotations (MPC)",
    "soft": "let the state limits be crossed by s, at a cost of VALUE × s² (MPC)",
    "error_limits": "aim at a point no further than this from the state, on the way to the target",
    "sensor_noise": "standard deviations for the filter (default: the log's)",
    "process_noise": "the same, of what each step adds to the state",
}
_NUMBERS = {
    "horizon": (int, "the number of steps planned (MPC default: 20)"),
    "terminal_steps": (int, "weight the last state by the cost of this many more steps (MPC default: 100)"),
    "iterations": (int, "linearisations per step (mpc; default: 1)"),
    "starts": (
        int,
        "the plans that each step starts from the best of, as a swing-up needs (mpc; default: 1)",
    ),
    "disturbance_gain": (float, "from 0 to 1; above 0, removes the offset from a constant disturbance"),
    "discount": (float, "the factor on each later step's cost (lqr; default: 1)"),
}
_BOUNDS = ("min", "max", "soft")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "checkpoint", metavar="CHECKPOINT", help="a model, or a controller whose model to use"
    )
    parser.add_argument("--out", metavar="FILE", required=True, help="the .safetensors file to write")
    parser.add_argument("--overwrite", action="store_true", help="replace FILE if it exists")
    parser.add_argument(
        "--tune",
        action="store_true",
        help="choose all that is not given, and save it only if it passes `check`",
    )
    add_named(parser, "tolerance", "the steady error that --tune accepts (default: as for `check`)")
    parser.add_argument(
        "--type",
        help="linear-mpc, or mpc or lqr, which take any model (default: linear-mpc if it fits, else mpc)",
    )
    for name, text in _LISTS.items():
        parser.add_argument(flag(name), type=names, action="extend", metavar="PART,PART", help=text)
    for name, text in _NAMED.items():
        add_named(parser, name, text)
    for name, (kind, text) in _NUMBERS.items():
        parser.add_argument(flag(name), type=kind, metavar="N" if kind is int else "X", help=text)
    parser.add_argument(
        "--line-search",
        action=argparse.BooleanOptionalAction,
        help="shorten steps that worsen the plan (mpc)",
    )
    repeated: dict[str, Any] = {"nargs": "+", "action": "append", "metavar": "NAME=VALUE"}
    parser.add_argument(
        "--constraint",
        help="coefficients of states and inputs, then min, max or soft, as in vx=1 vy=1 max=2 (MPC)",
        **repeated,
    )
    parser.add_argument(
        "--keep-out",
        help="a cone for a body axis to avoid, as in axis=0,0,1 direction=1,0,0 degrees=30 [soft=X] (mpc)",
        **repeated,
    )
    parser.epilog = (
        "A VALUE is one number, or one per component with commas between; a matrix has / between its rows. A "
        "NAME is a part, a component or an input, as `koopnet show` lists them. For example: --weights "
        "attitude=1 rate=2 --target attitude=0,1,0,0 --input-limits 0.001 --state-limits wz=-0.1:0.2"
    )


def execute(arguments: argparse.Namespace) -> None:
    given = {name: value for name, value in vars(arguments).items() if value is not None}
    options = {name: named(given[name], name) for name in _NAMED if name in given}
    options |= {name: given[name] for name in (*_LISTS, *_NUMBERS, "line_search") if name in given}
    if constraints := [
        *map(_constraint, given.get("constraint", ())),
        *map(_cone, given.get("keep_out", ())),
    ]:
        options["constraints"] = constraints
    tolerance = named(arguments.tolerance, "tolerance")
    if tolerance is not None and not arguments.tune:
        raise ArgumentError("--tolerance is what --tune aims for. Add --tune, or pass it to `koopnet check`.")
    check_new_file(arguments.out, arguments.overwrite)

    from koopnet.checkpoint import save

    if arguments.tune:
        from koopnet.experiments.tuning import tune_controller

        controller, options = tune_controller(arguments.checkpoint, arguments.type, options, tolerance, print)
        print(f"These flags build it without --tune:\n  {shlex.join(_flags(options))}")
    else:
        from koopnet.experiments.control import design_controller

        controller = design_controller(arguments.checkpoint, arguments.type, options, print)
    save(controller, arguments.out)
    print(
        f"Saved the {type(controller).__name__} to {arguments.out}. Call it every {controller.dt:g} s with "
        f"{', '.join(controller.measured_layout.labels)}, in that order."
    )
    if not arguments.tune:
        print(
            "It is untested. `koopnet check` flies it in simulation, and --tune chooses settings that pass."
        )


def _constraint(given: list[str]) -> dict[str, Any]:
    values = named(given, "constraint")
    if not isinstance(values, dict):
        raise ArgumentError("--constraint takes a NAME=VALUE for each term and bound, as in vx=1 vy=1 max=2.")
    bounds = {name: values.pop(name) for name in _BOUNDS if name in values}
    return {"terms": values, **bounds}


def _cone(given: list[str]) -> dict[str, Any]:
    part = dict(word.split("=", 1) for word in given if word.startswith("part="))
    values = named([word for word in given if not word.startswith("part=")], "keep_out")
    if not isinstance(values, dict) or set(values) - {"soft"} != {"axis", "direction", "degrees"}:
        raise ArgumentError(
            "--keep-out takes axis=X,Y,Z direction=X,Y,Z degrees=D, and optionally soft and part."
        )
    if not isinstance(degrees := values.pop("degrees"), float) or not 0 < degrees < 180:
        raise ArgumentError(f"--keep-out needs a half-angle between 0 and 180 degrees; got {degrees}.")
    return {**values, "angle": math.radians(degrees), **part}


def _flags(options: Mapping[str, Any]) -> Iterator[str]:
    """The words that `execute` would read as these options."""
    for name, value in options.items():
        if isinstance(value, bool):
            yield flag(name if value else f"no_{name}")
        elif name != "constraints":
            yield from (flag(name), *words(value))
    for each in map(dict, options.get("constraints", ())):
        if "terms" in each:
            yield from ("--constraint", *words(each.pop("terms") | each))
        else:
            yield from ("--keep-out", *words({"degrees": round(math.degrees(each.pop("angle")), 12), **each}))

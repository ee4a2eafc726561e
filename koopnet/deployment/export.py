"""From a controller to a header, a source file, and a program that checks them."""

import re
from pathlib import Path

import numpy as np

from koopnet._arrays import Array
from koopnet._files import PathLike, write_atomically
from koopnet._version import __version__
from koopnet.codegen import syntax
from koopnet.codegen.scalar.writer import source
from koopnet.control import Controller
from koopnet.deployment.compiled import NativeController
from koopnet.deployment.machine import FOLDER, dimensions
from koopnet.deployment.step import Outcome, is_single, record, require_controller
from koopnet.deployment.vectors import checking_program
from koopnet.errors import ArgumentError, OutputError

MARK = "/* Written by koopnet"
_C_HEADERS = frozenset(
    """alloca assert complex ctype endian errno features fenv float inttypes iso646 limits locale math setjmp
    signal stdarg stdbool stddef stdint stdio stdlib string strings tgmath time wchar wctype""".split()  # noqa: SIM905
)
_DROPOUTS = "\n   NaN in x is a dropout, which the state estimator bridges."


def export_c(
    controller: Controller,
    name: str,
    out: PathLike,
    *,
    precision: str = "double",
    references: bool = True,
    states: Array = None,
) -> list[Path]:
    """Write NAME.h and NAME.c into the folder `out`, and return their paths.

    They define `int NAME_step(NAME_workspace *w, const double *x, double *u)`, with the controller's weights
    and target as they are now. NAME_check/check.c tests them against steps that Python recorded. Files of an
    earlier export are replaced, and no others.

    Args:
        controller: Any controller. A user's own `act` or observables must be plain torch arithmetic.
        name: A C identifier, which starts every name in the header.
        out: The folder, which is made if need be.
        precision: "double", or "single" to compute in float.
        references: Whether to include the functions that take a target or a reference at run time.
        states: Measurements (T, k) from a run, for the test vectors. The default is a run near the target.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,47}", name):
        raise ArgumentError(
            f"The name {name!r:.80} cannot start C identifiers. Use up to 48 ASCII letters, digits and "
            "underscores, beginning with a letter."
        )
    if name.lower() in _C_HEADERS:
        raise ArgumentError(f"{name}.h would hide the C library's header of that name. Choose another name.")
    require_controller(controller, "export")
    controller = controller.controller if isinstance(controller, NativeController) else controller
    single, following = is_single(precision), bool(references and Controller.design(controller).preview)
    mark = f"{MARK} {__version__}. Edits will be lost at the next export. */"
    header, code = _texts(controller, name, mark, following, single)
    check = checking_program(controller, states, following, single, name=name, mark=mark)
    folder = Path(out)
    files = {
        folder / f"{name}.h": header,
        folder / f"{name}.c": code,
        folder / f"{name}_check" / "check.c": check,
    }
    for path in files:
        if path.exists() and not (path.is_file() and path.read_bytes().startswith(MARK.encode())):
            raise OutputError(f"{path} exists and is not an earlier export. Choose another name or folder.")
    for path, content in reversed(files.items()):
        write_atomically(path, content)
    return list(files)[:2]


def _texts(controller: Controller, name: str, mark: str, following: bool, single: bool) -> tuple[str, str]:
    """The header and the source."""
    law, disturbed = Controller.design(controller), bool(controller.disturbances)
    step = record(controller, ["target", *["reference"] * following], disturbed, single, hosted=False)
    code, sizes = step.code, step.code.sizes
    matrices = {
        matrix.tobytes(): matrix.size for kernel in code.kernels for matrix in kernel.matrices.values()
    }
    lower, upper = law.limits or np.full((2, len(law.safe_input)), [[-np.inf], [np.inf]])
    labels = {
        "state": controller.measured_layout.labels,
        "input": controller.signature.inputs,
        "reference": controller.layout.labels,
        "disturbance": controller.disturbances,
    }
    fields = dimensions(controller, step) | {
        **{f"{key}_names": ", ".join(map(syntax.text, names)) for key, names in labels.items()},
        "mark": mark,
        "name": name,
        "what": _described(controller),
        "dt": syntax.number(controller.dt),
        "real": "float" if single else "double",
        "ram": code.numbers.itemsize * (sizes["m"] + sizes["s"] + 1) + 4 * (sizes["mi"] + sizes["si"] + 4),
        "constants": code.numbers.itemsize * (code.numbers.size + sum(matrices.values())),
        "dropouts": _DROPOUTS * controller.takes_dropouts,
        "prelude": syntax.prelude(single),
        "safe": syntax.initialiser(np.asarray(law.safe_input, float)),
        "lower": syntax.initialiser(lower),
        "upper": syntax.initialiser(upper),
        "numbers": syntax.table("real", "numbers", code.numbers),
        "kernels": source(code.kernels, single),
        "rows": syntax.template("rows.c", FOLDER, kind="real"),
        "no_input": int(Outcome.NO_INPUT),
        "step": f"{name}_step{'_float' * single}",
    }
    options = [*["single"] * single, *["reference"] * following, *["disturbance"] * disturbed]

    def filled(file: str) -> str:
        further = "".join(syntax.template(option + Path(file).suffix, FOLDER, **fields) for option in options)
        return syntax.template(file, FOLDER, further=further, **fields)

    header, text = filled("header.h"), filled("source.c")
    own = set(re.findall(r"\w+", fields["kernels"] + code.text + step.places()))  # type: ignore[operator]
    if clash := own & set(re.findall(rf"\b{name}_\w+", header)):
        raise ArgumentError(
            f"The code uses the name {clash.pop()} itself. Choose another name than {name!r}."
        )
    return header, text


def _described(controller: Controller) -> str:
    kind, horizon = (
        re.sub(r"\W", "", type(controller).__name__, flags=re.ASCII),
        getattr(controller, "horizon", 0),
    )
    return f"{kind} over {horizon} steps" if horizon and isinstance(horizon, int) else kind

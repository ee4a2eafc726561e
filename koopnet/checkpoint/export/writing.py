"""From a controller to a header and a source file."""

import re
from pathlib import Path
from string import Template

from koopnet import __version__
from koopnet._files import PathLike, write_atomically
from koopnet.checkpoint.export import syntax
from koopnet.checkpoint.export.laws import law_of
from koopnet.control import Controller
from koopnet.errors import ArgumentError, OutputError
from koopnet.geometry.layout import _UNIT_TOLERANCE

_MARK = "/* Written by koopnet"
_C_HEADERS = frozenset(
    """alloca assert complex ctype endian errno features fenv float inttypes iso646 limits locale math setjmp
    signal stdarg stdbool stddef stdint stdio stdlib string strings tgmath time wchar wctype""".split()  # noqa: SIM905
)


def export_c(controller: Controller, name: str, out: PathLike) -> list[Path]:
    """Write NAME.h and NAME.c into the folder `out`, and return their paths.

    They define `int NAME_step(NAME_workspace *w, const double *x, double *u)`, with the controller's
    weights and target as they are now. Files of an earlier export are replaced, and no others.

    Args:
        controller: Constant-gain LQR, or `LinearMPC` whose only limits are on its inputs.
        name: A C identifier, which starts every name in the header.
        out: The folder, which is made if need be.
    """
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,47}", name):
        raise ArgumentError(
            f"The name {name!r:.80} cannot start C identifiers. Use up to 48 ASCII letters, digits and "
            "underscores, beginning with a letter."
        )
    if name.lower() in _C_HEADERS:
        raise ArgumentError(f"{name}.h would hide the C library's header of that name. Choose another name.")
    law, signature = law_of(controller), controller.signature
    fields = {
        **law.fields,
        "mark": f"{_MARK} {__version__}. Edits will be lost at the next export. */",
        "name": name,
        "what": law.what,
        "states": signature.layout.size,
        "inputs": len(signature.inputs),
        "dt": syntax.number(signature.dt),
        "state_names": ", ".join(map(syntax.text, signature.layout.labels)),
        "input_names": ", ".join(map(syntax.text, signature.inputs)),
        "values": len(law.program.outputs) - 1,
        "safe": syntax.initialiser(law.safe),
        "unit_tolerance": syntax.number(_UNIT_TOLERANCE),
        "evaluate": syntax.function(law.program),
    }

    def filled(template: str, **parts: str) -> str:
        return Template((Path(__file__).parent / "templates" / template).read_text()).substitute(
            fields, **parts
        )

    files = {
        Path(out) / f"{name}.h": filled("header.h", workspace=filled(f"{law.template}.h").rstrip()),
        Path(out) / f"{name}.c": filled("source.c", decide=filled(f"{law.template}.c")),
    }
    for path in files:
        if path.exists() and not (path.is_file() and path.read_bytes().startswith(_MARK.encode())):
            raise OutputError(f"{path} exists and is not an earlier export. Choose another name or folder.")
    for path, content in files.items():
        write_atomically(path, content)
    return list(files)

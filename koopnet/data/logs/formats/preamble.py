"""What the lines above a header say: units, a sample rate, and the names of tracked bodies."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

from koopnet.data.logs.formats.table import Column
from koopnet.data.logs.notation.cells import tidy
from koopnet.data.logs.notation.units import ROLE_UNITS, to_si

_SUBJECTS = re.compile(
    r"((all|the|data|export|output|values?|units?|of|for|and|are|is|given|expressed|measured|in|linear|euler"
    r"|lengths?|distances?|positions?|translations?|coordinates?|angles?|angular|rotations?|orientations?"
    r"|attitudes?|body|gyros?|gyroscopes?|rates?|velocity|velocities|speeds?|times?|timestamps?|stamps?) ?)+"
)
_LENGTH_UNIT = re.compile(r"(length|position|distance)[ _]?units?", re.IGNORECASE)
_SEPARATORS = re.compile(r"[,;\t|:=()\[\]\"#%]+|\.(?: |$)| in | and | {2,}")


def stated_units(preamble: Sequence[str], columns: Sequence[Column]) -> dict[str, str]:
    """Units by role or by column, from lines such as "Length Units,Millimeters" or "# angles in deg".

    A quantity with a value, as in "Time (ms): 40", says nothing of the table.
    """
    names = {column.name.lower() for column in columns}
    found: dict[str, dict[object, str]] = {}
    for line in preamble:
        pieces = [piece.strip(" /!*-.'") for piece in _SEPARATORS.split(tidy(line[:2000]))]
        pieces, subjects = [piece for piece in pieces if piece], list[str]()
        for piece, following in zip(pieces, [*pieces[1:], ""], strict=False):
            first, _, last = piece.rpartition(" ")
            if to_si(last) and len(last) > 1 and _is_subject(first):  # "Units mm"
                subjects, piece = [first], last
            if _LENGTH_UNIT.fullmatch(piece) and following and not to_si(following):
                found.setdefault("position", {})[following] = following  # refused later, not taken as metres
            if not subjects or not (unit := to_si(piece)) or piece.lower() in names:
                subjects = [*subjects, piece] if piece.lower() in names else [piece] * _is_subject(piece)
            elif not re.fullmatch(r"[-+\d.]+", following):
                named = [subject for subject in subjects if subject.lower() in names]
                for key in named or [role for role, si in ROLE_UNITS.items() if si == unit[1]]:
                    found.setdefault(key.lower(), {})[unit] = piece
                subjects = [] if named else subjects
    return {key: " or ".join(units.values()) for key, units in found.items()}


def _is_subject(text: str) -> bool:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|_", " ", text[:80]).lower()
    return bool(_SUBJECTS.fullmatch(words))


def stated_rate(preamble: Sequence[str], columns: Sequence[Column]) -> dict[str, float]:
    """The rows per second, as a table's constant. Vicon writes that number alone on a line."""
    pattern = r"(?:sampl\w*[ _]?(?:rate|freq\w*)|\bfs|export frame rate)(?: ?[(\[]hz[)\]])?[\s:=,;\"]+"
    if any(column.name == "Sub Frame" for column in columns):
        pattern = "^"
    found = (
        re.search(pattern + r"(\d+(?:\.\d+)?) ?(k?hz)?(?=$|[;\t\"]|,(?!\d))", line.lower())
        for line in preamble
    )
    return next(
        ({"sample rate": float(each[1]) * (1e3 if each[2] == "khz" else 1)} for each in found if each), {}
    )


def body_names(columns: list[Column], rows: Sequence[Sequence[str]]) -> list[Column]:
    """Columns with the bodies that OptiTrack's Motive names in the row below that of their types."""
    kinds = {"rigid body", "rigid body marker", "marker", "bone", "bone marker"}
    pairs = pairwise(row for row in rows if any(row))
    types, names = next(
        (pair for pair in pairs if sum(cell.lower() in kinds for cell in pair[0]) > 2), ((), ())
    )
    bodies = [name * (kind.lower() in kinds) for kind, name in zip(types, names, strict=False)]
    bodies += [""] * len(columns)
    repeats = Counter(column.name for column in columns)
    return [
        replace(c, body=body, name=f"{body} {c.name}", aliases=(*c.aliases, c.name))
        if body and repeats[c.name] > 1
        else replace(c, body=body)
        for c, body in zip(columns, bodies, strict=False)
    ]

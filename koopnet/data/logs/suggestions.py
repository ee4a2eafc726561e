"""Guessing the roles of a log's columns from their names and values, for a user to confirm."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from koopnet._files import PathLike
from koopnet.data.logs.cleaning.wrapping import period_of, unit_of_period
from koopnet.data.logs.notation.rotations import are_rotations
from koopnet.data.logs.notation.units import split_heading, to_si
from koopnet.data.logs.parsing.grouping import label_columns
from koopnet.data.logs.reading import Log, clean_samples, read_samples
from koopnet.data.logs.settings import ATTITUDE_ROLES, STATE_ROLES, LogSettings
from koopnet.data.logs.survey import TableSurvey, name_words
from koopnet.errors import DataError

_AXIS = re.compile(r"(.*?)[_. \[]?([wxyz]|\d\d?)\]?(?:_[a-z_/]+)?")
_VECTORS = {  # by the name that three columns share, or else by their unit
    "rate": (r"(^|\W)(w|omega|rates?)$|gyr|ang.*(vel|rate)|omega", "rad/s"),
    "velocity": (r"(^|\W)v$|vel", "m/s"),
    "rotation_vector": (r"(^|\W)r$|rot.*vec", None),
    "position": (r"^p?$|(^|\W)t$|pos|trans", "m"),
}
_INPUT = re.compile(
    r"(^|[\W_])(u\d*|m\d|tau\d*|in\d*)($|[\W_])|input|cmd|command|ctrl|control|torque|force|thrust|pwm|duty"
    r"|drive|throttle|motor\W?\d|effort|voltage"
)
_REMEDY = re.compile(r'(?:[Pp]ass|as in|with) --(units|where|part|time) ("[^"]+"|[^\s,;]+?)[.,;]?(?:\s|$)')
_MOST_STATES = 16


class _Candidate(NamedTuple):
    """A column that varies: how a flag names it, and the text that may tell its role."""

    reference: str
    text: str
    unit: str
    values: np.ndarray


class Suggestion(NamedTuple):
    """Settings for `fit`; the log as they read it, with the time of its first row; and remarks on them."""

    options: dict[str, Any]
    log: Log | None
    start: float
    notes: list[str]


def suggest(
    paths: Sequence[PathLike], surveys: Sequence[TableSurvey], given: Mapping[str, Any]
) -> Suggestion:
    """The given settings, completed by guesses and by the first remedy of each refusal."""
    options, notes = dict(given), []
    if not any(role in given for role in STATE_ROLES) and not any(each.table.roles for each in surveys):
        options = {**_guess(list(_candidates(surveys))), **given}
        notes.append("The roles are guessed from the columns' names and values. Check them.")
    for _ in range(4):
        try:
            recordings = read_samples(paths, settings := LogSettings(**options))
            return Suggestion(options, clean_samples(recordings, settings), recordings[0].start, notes)
        except DataError as failure:
            remedy = _REMEDY.search(str(failure))
            if (
                not remedy
                or "true unit" in str(failure)
                or (value := remedy[2].strip('"')) in options.get(remedy[1], "")
            ):
                return Suggestion(options, None, 0.0, [*notes, f"`fit` would stop: {failure}"])
            options[remedy[1]] = ",".join(filter(None, (options.get(remedy[1]), value)))
            notes.append(f"Added --{remedy[1]} {value}, which is a guess. {failure}")
    return Suggestion(options, None, 0.0, notes)


def _candidates(surveys: Sequence[TableSurvey]) -> Iterator[_Candidate]:
    shown, seen = [each for each in surveys if each.columns], set()
    for each in shown:
        labels = [each.table.columns[index] for index in label_columns(each.table, [])]
        beside = [
            other
            for other in shown
            if other is not each and other.table.path.parent == each.table.path.parent
        ]
        for column, unit, values in each.columns:
            if values is None or np.isnan(values).all() or (column in labels and not (values % 1).any()):
                continue
            known = values[~np.isnan(values)]
            if (
                len(known) > 2 and not (unit or column.group) and (np.diff(known) == 1).mean() > 0.9
            ):  # it counts the rows
                continue
            # Exports of one recording may reuse a name, and are then told apart by a word of their own.
            twins = [other for other in beside if any(c.column.name == column.name for c in other.columns)]
            is_export = twins and any(len(other.columns) != len(each.columns) for other in beside)
            words = [
                w
                for w in name_words(each.table)
                if is_export and not any(w in name_words(t.table) for t in twins)
            ]
            bare = split_heading(column.name)[0] if column.unit else column.name
            reference = f"{words[0]}:{bare}" if words else bare
            if reference not in seen:
                seen.add(reference)
                context = " ".join(
                    [
                        *words[:1],
                        column.group * (column.group not in (each.table.part, bare[: len(column.group)])),
                    ]
                )
                yield _Candidate(reference, f"{context} {bare}".strip().lower(), unit, values)


def _guess(candidates: list[_Candidate]) -> dict[str, str]:
    roles: dict[str, list[_Candidate]] = {}
    groups: dict[str, dict[str, _Candidate]] = {}
    for each in candidates:
        if found := _AXIS.fullmatch(each.text):
            groups.setdefault(found[1].strip(), {})[found[2]] = each
    for by_unit, (stem, group) in product((False, True), groups.items()):
        role, columns = _role_of(stem, group, by_unit)
        if role and role not in roles and not (role in ATTITUDE_ROLES and roles.keys() & set(ATTITUDE_ROLES)):
            roles[role] = columns
    units = []
    angles = [
        next((c for c in candidates if re.search(rf"(^|[\W_]){w}($|[\W_])", c.text)), None)
        for w in ("roll", "pitch", "yaw")
    ]
    if None not in (each and each.reference for each in angles) and not roles.keys() & set(ATTITUDE_ROLES):
        roles["euler"] = [each for each in angles if each]
        if not any(each.unit for each in roles["euler"]):
            units.append(
                f"euler={'deg' if max(np.nanmax(np.abs(c.values)) for c in roles['euler']) > 6.3 else 'rad'}"
            )
    used, is_body = {each.reference for group in roles.values() for each in group}, bool(roles)
    for each in (each for each in candidates if each.reference not in used):
        known = each.values[~np.isnan(each.values)]
        if _INPUT.search(each.text):
            roles.setdefault("input", []).append(each)
        elif is_body or not np.ptp(known):
            continue
        elif period := period_of(known):
            roles.setdefault("angle", []).append(each)
            units += [
                f"{each.reference}={unit}" for unit in [unit_of_period(period)] if unit and not each.unit
            ]
        elif len(roles.setdefault("state", [])) < _MOST_STATES:
            roles["state"].append(each)
    options = {role: _listed(group) for role, group in roles.items()}
    return options | ({"units": ",".join(units)} if units else {})


def _listed(group: Sequence[_Candidate]) -> str:
    """Names for a flag. A qualifier holds to the end of the list, so bare names come first."""
    references = [each.reference.replace(",", "\\,") for each in group]
    return ",".join(sorted(references, key=lambda reference: ":" in reference))


def _role_of(stem: str, group: Mapping[str, _Candidate], by_unit: bool) -> tuple[str, list[_Candidate]]:
    """The role of columns that differ only in their axis or index, and the columns in that role's order."""
    keys = sorted(group, key=lambda key: (len(key), key))
    columns = [group[key] for key in keys]
    if len({len(each.values) for each in columns}) > 1:
        return "", []
    values = np.stack([each.values for each in columns], -1)
    with warnings.catch_warnings(action="ignore"):
        if len(keys) == 4 and abs(np.nanmedian(np.linalg.norm(values, axis=-1)) - 1) < 0.02:
            return "quaternion", [columns[3], *columns[:3]] if keys == list("1234") else columns
    if len(keys) == 9 and are_rotations(values.reshape(-1, 3, 3)).mean() > 0.5:
        return "rotation_matrix", columns
    if len(keys) == 3 and not _INPUT.search(stem):
        si = (to_si(columns[0].unit) or (0, ""))[1]
        fitting = (
            role
            for role, (pattern, unit) in _VECTORS.items()
            if (unit == si and keys == list("xyz") if by_unit else re.search(pattern, stem))
        )
        role = next(fitting, "")
        if role and (not columns[0].unit or si == (_VECTORS[role][1] or "rad")) and (si or stem != "r"):
            return role, columns
    return "", []

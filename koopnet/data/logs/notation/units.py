"""Units as people write them, and their sizes in SI."""

import math
import re
import unicodedata

_DEGREE = math.pi / 180
_WORDS = {
    "s": {
        1.0: "s sec secs second seconds",
        1e-3: "ms msec millis millisecond milliseconds",
        1e-6: "us μs usec micros microsecond microseconds",
        1e-9: "ns nsec nsecs nanos nanosec nanosecond nanoseconds",
        60.0: "min mins minute minutes",
        3600.0: "h hr hour hours",
        86400.0: "d day days",
    },
    "m": {
        1.0: "m meter meters metre metres",
        1e-2: "cm centimeters centimetres",
        1e-3: "mm millimeter millimeters millimetre millimetres",
        1e-6: "um μm",
        1e3: "km kilometers kilometres",
        0.3048: "ft foot feet",
        0.0254: "in inch inches",
    },
    "rad": {
        1.0: "rad rads radian radians",
        1e-3: "mrad",
        1e-6: "urad μrad",
        _DEGREE: "° deg degs degree degrees",
        _DEGREE / 100: "cdeg",
        _DEGREE / 1000: "mdeg",
        _DEGREE / 60: "arcmin",
        _DEGREE / 3600: "arcsec",
        2 * math.pi: "rev revs",
    },
    "rad/s": {1.0: "radps", _DEGREE: "dps degps", _DEGREE / 1000: "mdps", math.pi / 30: "rpm"},
    "m/s": {1.0: "mps", 1 / 3.6: "kph kmh", 0.44704: "mph", 1852 / 3600: "kt kts knots"},
}
_UNITS = {
    word: (size, si)
    for si, sizes in _WORDS.items()
    for size, words in sizes.items()
    for word in words.split()
}
_OTHER_MEANINGS = ("S", "H", "D", "M", "Ms", "mS", "uS", "μS", "nS", "Ns", "Mm", "mM", "uM", "μM", "kT")
_BRACKETS = str.maketrans("[{<（［【]}>）］】", "(((((())))))")
_BRACKETED = re.compile(r"(.*?)[\s_]?\(([^()]{0,30})\)([^()]*)")
_LABEL = re.compile(r"^\s*units?\s*[:=]\s*", re.IGNORECASE)
_ONLY_A_UNIT = re.compile(r"([cmk]m|[cm]?deg(ree)?s?|°|m?dps|rpm|ms|kph|mph)(/.*)?")
_WORDS_TOO = ("in", "d", "h", "foot")
_BLANK = ("", "-", "1", "n/a", "none", "unitless")

ROLE_UNITS = {
    "time": "s",
    "position": "m",
    "euler": "rad",
    "velocity": "m/s",
    "rate": "rad/s",
    "angle": "rad",
    "rotation_vector": "rad",
}


def to_si(unit: str) -> tuple[float, str] | None:
    """A unit's size and its SI unit, as (0.01745, "rad/s") for "°/s". None if it is not known."""
    text = unicodedata.normalize("NFKC", unit.replace("º", "°").replace("˚", "°")).strip()
    if text in _OTHER_MEANINGS or len(text) > 40:
        return None
    if counts := re.fullmatch(r"([1-9]\d*) ?(counts?|ticks?)?/(rev|turn)", text):  # an encoder's
        return 2 * math.pi / int(counts[1]), "rad"
    text = re.sub(r"[\s·*.]+(s|sec|min|h)\^?[-−]([12])$", r"/\1^\2", text.lower()).removesuffix("^1")
    top, *below = (piece.strip() for piece in re.split(r"/|_?per_?|_", text))
    if top not in _UNITS:
        return None
    size, si = _UNITS[top]
    for piece in below:
        word = piece.removesuffix("2").removesuffix("^")
        if _UNITS.get(word, (0, ""))[1] != "s":
            return None
        power = 1 if word == piece else 2
        size, si = size / _UNITS[word][0] ** power, si + "/s" * power
    return size, si.replace("/s/s", "/s²")


def unlabelled(text: str) -> str:
    """Text without a leading "units:"."""
    return _LABEL.sub("", text)


def stated(unit: str) -> str:
    """A unit without its brackets, or "" for one that says there is none."""
    unit = unlabelled(unit.strip().strip("()[]")).strip()
    return "" if unit.lower() in _BLANK else unit


def split_heading(heading: str) -> tuple[str, str]:
    """The name and the unit in "wx (deg/s)", "wx [deg/s]", "wx / rpm" or "wx in rpm"."""
    if len(heading) > 200:
        return heading, ""
    match = _BRACKETED.fullmatch(heading.translate(_BRACKETS))
    if match and match[1] and not match[2].isdecimal():
        name, unit, rest = heading[: match.end(1)].strip(), stated(match[2]), match[3].strip()
        usual = not rest and not heading.endswith(("}", ">"))  # or the bracket may hold an index
        if usual or (len(unit) > 1 and to_si(unit)) or unit == "°":
            return f"{name} {rest}".strip(), unit
    for mark in re.finditer(r" in |, | ?/ ?| |[_.-](?=[^_.-]*/)", heading):
        name, unit = heading[: mark.start()].strip(), heading[mark.end() :]
        sure = len(unit) > 2 or unit == "°" or mark[0] in (" in ", ", ", " / ")
        sure = sure or (mark[0] == "/" and unit in ("s", "ms", "m", "mm", "cm", "km"))
        if name and sure and unit.lower() not in ("min", "rev", "day", "hour") and to_si(unit):
            return name, unit
    return heading, ""


def unit_in_name(name: str, si: str) -> str:
    """The unit of this kind in a name such as time_ms, TimeUS, wx_deg_s or pos_mm[0], or ""."""
    if si == "s" and len(name) > 1 and (to_si(name) or (0, ""))[1] == "s":  # millis, nanosec, day
        return name
    words = re.split(r"[\W_](?<!°)|(?<=[a-z])(?=[A-Z])", re.sub(r"\[\d+\]$", "", name[-60:]))
    words = [word.lower() for word in words if word and word.lower() != "per"]
    for end in range(len(words), 1, -1):
        for count in (2, 1):
            unit = "/".join(words[end - count : end])
            meant = unit not in _WORDS_TOO if end == len(words) else _ONLY_A_UNIT.fullmatch(unit)
            known = to_si(unit) if end > count and meant else None
            if known and known[1] == si:
                return unit
            if known and f"{known[1]}/s" == si and (si == "rad/s" or unit == "mm"):  # gyro_x_deg
                return f"{unit}/s"
    return ""

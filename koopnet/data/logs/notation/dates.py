"""Dates and times of day as logs write them, and the names of columns that hold times."""

import re
from datetime import datetime
from functools import lru_cache

from koopnet.data.logs.notation.cells import LONGEST_VALUE, tidy

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"(?:{'|'.join(_MONTHS)})[a-z]{{0,6}}\.?"
_DATE = (
    rf"\d{{1,4}}-\d\d?-\d{{1,4}}|\d{{1,4}}/\d\d?/\d{{1,4}}|\d{{4}}\.\d\d?\.\d\d?"
    r"|\d\d?\.\d\d?\.(?:\d\d){1,2}|\d{1,5} days?(?= \d)"
    rf"|\d{{4}}[-/]\d{{3}}|\d{{8}}(?=[T_ ]\d)|\d{{1,4}}[ /-]{_MONTH}[ /-]\d{{1,4}}|{_MONTH} \d\d?,? \d{{4}}"
)
_STAMP = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]{{0,6}},? )?(?P<date>{_DATE})?"
    r"(?:(?(date)(?:,? +|[T_]))"
    r"(?P<clock>\d{1,3}:\d\d(?::\d\d)?|(?<=[T_ ])\d{6})"
    r"(?:[.,](?P<fraction>\d+)|(?<=:\d\d:\d\d):(?P<ms>\d{3}))?"
    r" ?(?P<half>[AP]M)? ?(?:Z|UTC|GMT|[A-Z]{1,3}T)? ?(?P<offset>[+-]\d\d(?::?\d\d)?)?)?",
    re.IGNORECASE | re.ASCII,
)
_LEAP_JUNES = (1972, 1981, 1982, 1983, 1985, 1992, 1993, 1994, 1997, 2012, 2015)
_LEAP_DECEMBERS = (*range(1972, 1980), 1987, 1989, 1990, 1995, 1998, 2005, 2008, 2016)
LEAP_MIDNIGHTS = [
    (day - datetime(1970, 1, 1)).total_seconds()
    for day in (*(datetime(y, 7, 1) for y in _LEAP_JUNES), *(datetime(y + 1, 1, 1) for y in _LEAP_DECEMBERS))
]
"""The midnights, in seconds since 1970, that a leap second came before."""
PANDAS_INDEX = "__index_level_0__"  # what pandas calls an index without a name, when it saves one
_NAME = re.compile(r"(t|time|time ?stamp|date ?time|epoch|utc)( ?(s|sec|ms|us|ns|utc))?", re.IGNORECASE)


def names_times(name: str) -> bool:
    """Whether a name is a usual one for a column of times."""
    return bool(_NAME.fullmatch(tidy(name).replace("_", " ")))


def match_stamp(cell: str) -> re.Match[str] | None:
    """The fields of a tidied cell that is a date, a time of day, or both."""
    match = _STAMP.fullmatch(cell) if len(cell) <= LONGEST_VALUE else None
    return match if match and (match["date"] or match["clock"]) else None


@lru_cache(maxsize=4096)
def days_since_1970(text: str, order: str) -> int | None:
    """Days since 1970, or None for no such date. A four-digit year or a month's name overrules `order`."""
    fields = re.findall(r"\d+|[a-z]+", text.lower())
    if fields[-1].startswith("day"):  # a duration, as pandas writes it
        return int(fields[0])
    if re.fullmatch(r"0000-(00-)?\d+", text):  # a mission's elapsed time, as CCSDS writes it
        return int(fields[-1])
    if len(fields) == 1:
        fields = [text[:4], text[4:6], text[6:]]
    if fields[0].isalpha() or len(fields[0]) == 4:
        order = "mdy" if fields[0].isalpha() else "ymd" if len(fields) == 3 else "yj"
    elif fields[1].isalpha() and (order == "mdy" or len(fields[2]) == 4):
        order = "dmy"
    numbers = [str(_MONTHS.index(field[:3]) + 1) if field.isalpha() else field for field in fields]
    year = numbers[order.index("y")]
    pattern = " ".join(f"%{letter}" for letter in order).replace("y", "Y" if len(year) == 4 else "y")
    try:
        day = datetime.strptime(" ".join(numbers), pattern)
    except ValueError:
        return None
    return (day - datetime(1970, 1, 1)).days if day.year % 100 == int(year) % 100 else None


def seconds_of_day(match: re.Match[str], minutes_first: bool) -> int | None:
    """Whole seconds since midnight UTC, or None for no such time."""
    clock = match["clock"] or "0:00"
    fields = [int(field) for field in (clock.split(":") if ":" in clock else re.findall("..", clock))]
    if len(fields) == 2 and (match["fraction"] or minutes_first):
        return None if not minutes_first or fields[1] > 59 else 60 * fields[0] + fields[1]
    hour, minute, second = [*fields, 0][:3]
    if minute > 59 or second > 60 or (match["date"] and hour > 24) or (match["half"] and hour > 12):
        return None
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].upper() == "PM")
    offset = (match["offset"] or "+00").replace(":", "").ljust(5, "0")
    ahead = int(offset[0] + "1") * (3600 * int(offset[1:3]) + 60 * int(offset[3:]))
    return 3600 * hour + 60 * minute + second - ahead


def is_leap_second(match: re.Match[str]) -> bool:
    return bool(re.fullmatch(r"\d+:\d\d:60|\d{4}60", match["clock"] or ""))

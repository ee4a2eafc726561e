"""The largest logs that are read. Each size is checked before memory is set aside for it."""

from collections import Counter

from koopnet.errors import DataError

LIMITS = {
    "bytes": 2**30,
    "values": 2**27,
    "rows": 20_000_000,
    "columns": 20_000,
    "columns in all": 1_000_000,
    "characters in a line": 2**20,
    "variables": 100_000,
    "levels of nesting": 16,
    "files": 10_000,
}


def beyond_limit(things: str, what: str) -> str:
    """A sentence for the hint of a table, on what was passed over for its size."""
    return f" {things} beyond the limit of {LIMITS[what]:,} {what} are not read."


class Budget:
    """What has been unpacked from one file so far."""

    def __init__(self, source: object) -> None:
        self.source = source
        self.spent: Counter[str] = Counter()

    def spend(self, amount: int, what: str) -> None:
        """Count more of `what`, and refuse the file if that passes the limit."""
        self.spent[what] += amount
        check_limit(self.source, self.spent[what], what)


def check_limit(source: object, amount: float, what: str) -> None:
    """Refuse more than the limit of `what`. Compressed data counts at its full size."""
    if not 0 <= amount <= LIMITS[what]:
        raise DataError(
            f"{source} exceeds the limit of {LIMITS[what]:,} {what}. If it is the right file and is not "
            "damaged, save the columns that you need in several smaller files."
        )

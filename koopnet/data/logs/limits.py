"""The largest logs that are read. Each size is checked before memory is set aside for it."""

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


def check_limit(source: object, amount: float, what: str) -> None:
    """Refuse more than the limit of `what`. Compressed data counts at its full size."""
    if not 0 <= amount <= LIMITS[what]:
        raise DataError(
            f"{source} exceeds the limit of {LIMITS[what]:,} {what}. If it is the right file and is not "
            "damaged, save the columns that you need in several smaller files."
        )

"""The account of what reading and cleaning changed or dropped."""

from itertools import accumulate

from koopnet.errors import warn

_NAMES_WIDTH = 70  # characters for the names after a remark


class Report:
    """Remarks on logs. One that holds for several recordings is stated once, with its counts added up."""

    def __init__(self) -> None:
        self._remarks: dict[str, dict[str, int]] = {}
        self._warned: set[str] = set()

    def add(self, source: str, remark: str, count: int = 1) -> None:
        """Note something about a recording, unless `count` is zero. "{n}" in the remark is the count."""
        if count:
            counts = self._remarks.setdefault(remark, {})
            counts[source] = counts.get(source, 0) + int(count)

    def warn(self, message: str) -> None:
        """Warn, once, that the data may not mean what the settings say."""
        if message not in self._warned:
            self._warned.add(message)
            warn(message)

    @property
    def lines(self) -> list[str]:
        """One sentence per remark, with the recordings that it concerns."""
        lines = []
        for remark, counts in self._remarks.items():
            sources = [source for source in counts if source]
            named = max(
                1, sum(end <= _NAMES_WIDTH for end in accumulate(len(source) + 2 for source in sources))
            )
            more = f" and {len(sources) - named} more" if len(sources) > named else ""
            where = f" ({', '.join(sources[:named])}{more})" if sources else ""
            lines.append(f"{remark.replace('{n}', f'{sum(counts.values()):,}')}{where}.")
        return lines

    def __str__(self) -> str:
        return "\n".join(self.lines)

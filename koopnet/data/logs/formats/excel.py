"""Excel workbooks, through openpyxl. Each sheet is read as delimited text, and no formula is evaluated."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

from koopnet.data.logs.formats.delimited import read_delimited
from koopnet.data.logs.formats.libraries import damage_reported, require
from koopnet.data.logs.formats.table import Table
from koopnet.data.logs.formats.text import Lines
from koopnet.data.logs.limits import check_limit
from koopnet.data.logs.settings import LogSettings
from koopnet.errors import DataError


def read_excel(path: Path, settings: LogSettings) -> list[Table]:
    """A table for each sheet that holds one. Among several, a sheet's name is its part."""
    openpyxl = require("openpyxl", "excel", path, "an Excel workbook")
    with damage_reported(path, "workbook"), path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        check_limit(path, sum(member.file_size for member in zipfile.ZipFile(file).infolist()), "bytes")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets = {sheet.title: Lines(path, _lines(sheet)) for sheet in book.worksheets}
    tables, failures = [], []
    for title, lines in sheets.items():
        try:
            tables.append(replace(read_delimited(path, lines, settings), part=title * (len(sheets) > 1)))
        except DataError as failure:
            failures.append((title, failure))
    if not tables:
        raise failures[0][1] if failures else DataError(f"{path} has no sheets. Save it again.")
    for title, reason in failures:
        if "no rows of numbers" in str(reason) or "is empty" in str(reason):
            tables[0].remarks[f'Passed over the sheet "{title}", which holds no table'] = 1
        else:
            tables[0].warnings.append(f'Passed over the sheet "{title}". {reason}')
    return tables


def _lines(sheet: Any) -> Iterator[str]:
    """A sheet's rows as CSV. Each is as wide as the widest so far, since empty cells are not stored."""
    sheet.reset_dimensions()  # a sheet may declare any size
    width = 0
    for row in sheet.iter_rows(values_only=True):
        width, line = max(width, len(row)), io.StringIO()
        csv.writer(line, lineterminator="").writerow([*map(_cell, row), *[""] * (width - len(row))])
        yield line.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, timedelta):
        return f"{value.total_seconds()} s"
    return "" if value is None else " ".join(str(value).split())

"""Writes CSV files."""

import csv
import io
from typing import Any, TypeAlias

from emulator.common.files import PathLike, write_file

FORMAT = 1
SheetRow: TypeAlias = dict[str, Any]  # by column; a sweep's columns are the user's own keys


def write_csv(path: PathLike, rows: list[SheetRow]) -> None:
    """Writes the rows, with an empty cell where one from an earlier release lacks a column."""
    text, columns = io.StringIO(), list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*map(_cell, columns), "format"])
    writer.writerows([*(_cell(row.get(key)) for key in columns), FORMAT] for row in rows)
    write_file(path, text.getvalue())


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.10g}"
    # A spreadsheet would run such text as a formula.
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value

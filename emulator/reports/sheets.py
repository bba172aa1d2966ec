"""CSV files."""

import csv
import io
from typing import Any, TypeAlias

from emulator.common.files import PathLike, write_file

FORMAT = 1
SheetRow: TypeAlias = dict[str, Any]  # by column; a sweep's columns are the user's own keys


def write_csv(path: PathLike, rows: list[SheetRow]) -> None:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow([*map(_cell, rows[0]), "format"])
    writer.writerows([*map(_cell, row.values()), FORMAT] for row in rows)
    write_file(path, text.getvalue())


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return f"{value:.10g}"
    # A spreadsheet would run such text as a formula.
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value

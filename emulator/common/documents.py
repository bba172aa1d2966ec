"""Reads the TOML and JSON files that people write, and explains their usual mistakes."""

import contextlib
import io
import json
import re
import tomllib
from collections.abc import Iterator
from typing import Any

from emulator.common.errors import InputError, warn_caller
from emulator.common.files import PathLike, note_input, read_input
from emulator.common.text import TomlTable, printable

MAX_TEXT_BYTES = 16 << 20
MAX_KEY_PARTS = 32  # tables and lists may nest twice as deep
MAX_DIGITS = 300
SQLITE_HEADER = b"SQLite format 3\0"

_UNDECODABLE = "\N{REPLACEMENT CHARACTER}"
_QUOTED = "|".join(  # TOML's four kinds of string, each of which may lack its end
    [
        r'"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}',
        r"'''(?:[^']|'(?!''))*+'{0,5}",
        r'"(?:[^"\\\n]|\\.)*+"?',
        r"'[^'\n]*+'?",
    ]
)
_STRING_OR_COMMENT = re.compile(rf"{_QUOTED}|#[^\n]*+", re.DOTALL)
_LIMITS = [
    (
        re.compile(rf"(?<![\w-])(?:[\w-]++[ \t]*+\.[ \t]*+){{{MAX_KEY_PARTS}}}"),
        f"a key may have {MAX_KEY_PARTS} dotted parts; shorten it",
    ),
    (
        re.compile(rf"(?<!\w)\d\w{{{MAX_DIGITS}}}"),
        f"a number may have {MAX_DIGITS} digits; shorten it",
    ),
]
# Characters that come with text which is pasted from a document, each with its remedy.
PASTED = [
    ("[\u2018-\u201f\u00ab\u00bb]", 'these are smart quotes; type plain ones, as in "text"'),
    ("[\u00a0\u2007\u2009\u202f\u3000]", "there is a no-break space; type a plain space"),
    ("[\u200b-\u200f\u2060\ufeff]", "there is an invisible character; type the line again"),
    ("[\u2010-\u2015\u2212]", "there is a typographic dash; type a plain minus sign"),
    (_UNDECODABLE, "there is a character in another encoding; save the file as UTF-8"),
]
_SLIPS = [
    (r"^\s*```", "this is a Markdown fence; delete that line, and the last"),
    (r"^\s*(//|/\*)", "this file's format has no such comments; delete it"),
    *PASTED,
    (
        r"(^|[=:])\s*[-+]?\d+,\d{3}\b",
        "write no thousands separator, and a decimal point in place of a decimal comma",
    ),
    (r"(^|[=:])\s*[-+]?\d+,\d", "this is a decimal comma; write a decimal point, as in 7.7"),
    (
        r"(^|[=:\[,])\s*[-+]?[\d.]++([eE][-+]?\d+)?+\s*([^\W\d_]+|%)\s*($|[,}\]])",
        "a number takes no unit, as its key names the unit; write the number alone",
    ),
    (r"(^|[=:\[,])\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*[-+]?(\.\d|\d+\.(?!\d))", "a decimal point needs a digit on each side, as in 0.5"),
    (r"=\s*(?!true|false|inf|nan)[^\W\d]", 'text needs quotes, as in "text"'),
]


def _as_text(file: "io.BufferedReader[Any]") -> io.TextIOWrapper:
    # This tells UTF-8, UTF-16 and UTF-32 apart by rule, with or without a byte order mark.
    # Statistical detectors such as charset-normalizer take short UTF-8 files for other encodings.
    return io.TextIOWrapper(file, json.detect_encoding(file.peek(4)[:4]), errors="replace")


def _decode(path: PathLike, limit: int = MAX_TEXT_BYTES) -> str:
    raw = read_input(path, limit)
    if raw.startswith(SQLITE_HEADER):
        remedy = "`qecloop config --from-qgl` makes a rack file from a channel library"
        raise InputError(f"{path}: this is an SQLite file, not text; {remedy}")
    text = _as_text(io.BufferedReader(io.BytesIO(raw))).read()
    if _UNDECODABLE in text and "\0" in text:
        raise InputError(f"{path}: this is not text; save it as UTF-8")
    return text


def read_lines(path: PathLike) -> Iterator[str]:
    """Yields the lines of a file of any size."""
    note_input(path)
    try:
        with open(path, "rb") as file, _as_text(file) as lines:
            yield from lines
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None


def read_text(path: PathLike, limit: int = MAX_TEXT_BYTES) -> str:
    """Returns a file's text, and warns of a character outside comments that cannot be decoded."""
    text = _decode(path, limit)
    if _UNDECODABLE in text:
        code = _STRING_OR_COMMENT.sub(lambda match: "" if match[0][0] == "#" else match[0], text)
        if _UNDECODABLE in code:
            line = code.count("\n", 0, code.index(_UNDECODABLE)) + 1
            problem = "a character is not UTF-8, and was replaced by U+FFFD; save it as UTF-8"
            warn_caller(f"{path}, line {line}: {problem}")
    return text


def past_limits(text: str) -> tuple[int, str] | None:
    """Returns the line and the limit, if TOML or JSON text would take a parser too long."""
    bare = _STRING_OR_COMMENT.sub(_blank, text)
    for pattern, limit in _LIMITS:
        if match := pattern.search(bare):
            return bare.count("\n", 0, match.start()) + 1, limit
    return None


def _blank(match: re.Match[str]) -> str:
    return "" if match[0].startswith("#") else "x" + "\n" * match[0].count("\n")


def slip_in(text: str) -> str:
    """Returns the common mistake in a line or a value, with its remedy, or "" if none shows."""
    return next((cause for pattern, cause in _SLIPS if re.search(pattern, text[:2000])), "")


def slip_in_value(value: object) -> str:
    """Returns the mistake in text that was given for a number or a boolean, or ""."""
    if not isinstance(value, str):
        return ""
    if re.fullmatch(r"\s*([-+]?[\d.]+([eE][-+]?\d+)?|true|false|inf)\s*", value[:2000]):
        return "it is in quotes, which make it text; remove the quotes"
    return slip_in(value)


def show_line(text: str, number: int, column: int = 0) -> str:
    """Quotes a line for the end of an error. Of a long line, it quotes the part around `column`."""
    line = [*text.split("\n", number), ""][number - 1][max(column - 60, 0) :][:120]
    return f"\n  line {number}: {printable(line.strip(' '))}"


def _refuse(path: PathLike, text: str, kind: str, error: Exception, remedy: str) -> InputError:
    place = re.search(r"line (\d+),? column (\d+)", str(error))
    number, column = map(int, place.groups()) if place else (text.rstrip().count("\n") + 1, 0)
    line = [*text.split("\n", number), ""][number - 1]
    near = _STRING_OR_COMMENT.sub(
        lambda match: '""' if match[0][0] != "#" else "", line[: column + 40]
    )
    cause = slip_in(near[-400:]) or remedy
    return InputError(
        f"{path}: not valid {kind}: {error}; {cause}{show_line(text, number, column)}"
    )


def _within_limits(path: PathLike) -> str:
    text = read_text(path)
    if text.startswith("version https://git-lfs"):
        raise InputError(f"{path}: this is a Git LFS pointer, not the file; run `git lfs pull`")
    if found := past_limits(text):
        raise InputError(f"{path}: {found[1]}{show_line(text, found[0])}")
    return text


def check_depth(value: Any, source: object, depth: int = 0) -> None:
    if isinstance(value, dict | list):
        if depth >= 2 * MAX_KEY_PARTS:
            raise _too_deep(source)
        for child in value.values() if isinstance(value, dict) else value:
            if isinstance(child, dict | list):
                check_depth(child, source, depth + 1)


def _too_deep(source: object) -> InputError:
    return InputError(f"{source}: tables and lists may nest {2 * MAX_KEY_PARTS} deep; flatten them")


def read_toml(path: PathLike) -> TomlTable:
    text = _within_limits(path)
    try:
        data = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _refuse(path, text, "TOML", error, "correct that line") from None
    except RecursionError:
        raise _too_deep(path) from None
    check_depth(data, path)
    return data


def read_json(path: PathLike, remedy: str) -> Any:
    """Reads a JSON file. `remedy` is offered for a syntax error that is no common mistake."""
    text = _within_limits(path)
    try:
        data = json.loads(text)
    except ValueError as error:
        raise _refuse(path, text, "JSON", error, remedy) from None
    except RecursionError:
        raise _too_deep(path) from None
    check_depth(data, path)
    return data


def line_with(path: PathLike, key: str, value: object) -> str:
    """Quotes, for the end of an error, the line that sets the key to this text value."""
    with contextlib.suppress(InputError):
        text, name = _decode(path), re.escape(key.rpartition(".")[2])
        given = re.escape(value[:100]) if isinstance(value, str) else None
        if given and (match := re.search(rf"""(?<!\w){name}["']?[ \t]*=[ \t]*["']{given}""", text)):
            column = match.start() - text.rfind("\n", 0, match.start())
            return show_line(text, text.count("\n", 0, match.start()) + 1, column)
    return ""


def check_format(data: TomlTable, known: int, path: PathLike) -> None:
    given = data.get("format", known)
    if given != known:
        newer = type(given) is int and given > known
        remedy = "upgrade qecloop" if newer else slip_in_value(given) or f"write format = {known}"
        line = line_with(path, "format", given)
        raise InputError(f"{path}: format must be {known}, got {given!r:.40}; {remedy}{line}")

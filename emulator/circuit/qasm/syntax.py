"""Parses OpenQASM with the reference parser, which knows only version 3.

Version 2 is nearly a subset. The differences are rewritten first, and no line moves.
"""

import re
import traceback
from collections.abc import Iterator
from typing import Any, NamedTuple

from antlr4 import BailErrorStrategy, CommonTokenStream, InputStream, PredictionMode, Token
from antlr4.error.ErrorListener import ErrorListener
from antlr4.error.Errors import ParseCancellationException
from antlr4.ListTokenSource import ListTokenSource
from openqasm3 import ast, parser

from emulator.circuit.qasm.limits import (
    MAX_BLOCK_TOKENS,
    MAX_CHARACTERS,
    MAX_NESTING,
    MAX_OPERATORS,
    QasmError,
)
from emulator.common.text import printable

_COMMENT_OR_STRING = re.compile(r'//[^\n]*+|/\*.*?(?:\*/|\Z)|"[^"\n]*+"', re.S)
_VERSION = re.compile(r"\s*+OPENQASM\s++(\d[\d.]*+)")
_OPAQUE = re.compile(r"\bopaque\b[^;]*+;?")
# Version 2 lets a register or a gate have one of these names.
_KEYWORDS_OF_3 = re.compile(
    r"\b(angle|array|bit|bool|box|break|cal|case|complex|const|continue|ctrl|def|default|defcal"
    r"|defcalgrammar|delay|duration|durationof|else|end|extern|false|float|for|gphase|im|in|input"
    r"|int|inv|let|mutable|negctrl|nop|output|pow|pragma|qubit|readonly|return|stretch|switch|true"
    r"|uint|void|while)\b"
)
_OPERATOR = re.compile(r"[-+*/%!~&|^<>=]+|if|for|while")
_TOKENS_AT_ONCE = 1000
_TOO_DEEP = f"blocks and brackets may nest {MAX_NESTING} deep; flatten them"


class ParsedFile(NamedTuple):
    """Holds a file's statements, each with its line. They are parsed as they are taken."""

    statements: Iterator[Any]
    is_version_2: bool


class _RefusingListener(ErrorListener):  # type: ignore[misc]
    """Turns the lexer's complaint into a refusal, where ANTLR would print it and go on."""

    def syntaxError(self, _: Any, __: Any, line: int, ___: int, message: str, ____: Any) -> None:  # noqa: N802
        text = printable(message.partition(": ")[2], 30)
        raise QasmError(f"{text} has no meaning in OpenQASM; remove it", line)


def parse_qasm(text: str) -> ParsedFile:
    if len(text) > MAX_CHARACTERS:
        raise QasmError(
            f"an OpenQASM file may have {MAX_CHARACTERS:,} characters; shorten it with loops",
            text.count("\n", 0, MAX_CHARACTERS) + 1,
        )
    text = _COMMENT_OR_STRING.sub(_without_comment, text)
    version = _VERSION.match(text)
    if version and version[1] not in ("2", "2.0", "3", "3.0", "3.1"):
        line = text.count("\n", 0, version.end()) + 1
        raise QasmError("the version must be 2.0, 3.0 or 3.1; export the circuit in one", line)
    if is_version_2 := bool(version and version[1].startswith("2")):
        text = _OPAQUE.sub(lambda found: "\n" * found[0].count("\n"), text)
        text = _KEYWORDS_OF_3.sub(r"\1_", text).replace("^", "**")
    return ParsedFile(_statements(text), is_version_2)


def _without_comment(found: re.Match[str]) -> str:
    if found[0].startswith("/*") and not found[0].endswith("*/", 2):
        line = found.string.count("\n", 0, found.start()) + 1
        raise QasmError("this comment is never closed; add a */", line)
    return found[0] if found[0].startswith('"') else " " + "\n" * found[0].count("\n")


def _statements(text: str) -> Iterator[Any]:
    lexer = parser.qasm3Lexer(InputStream(text))  # type: ignore[attr-defined]
    lexer.removeErrorListeners()
    lexer.addErrorListener(_RefusingListener())
    for tokens in _pieces(lexer):
        yield from _parsed(CommonTokenStream(ListTokenSource(tokens)))


def _pieces(lexer: Any) -> Iterator[list[Any]]:
    """Cuts a file between its statements, since a parse tree takes kilobytes for each token."""
    piece, depth, operators = list[Any](), 0, 0
    while (token := lexer.nextToken()).type != Token.EOF:
        text = token.text
        if len(piece) > _TOKENS_AT_ONCE and not depth and piece[-1].text == ";" and text != "else":
            yield piece
            piece = []
        piece.append(token)
        if text in ("(", "[", "{"):
            depth += 1
        elif text in (")", "]", "}"):
            depth -= 1
        operators = 0 if text == ";" else operators + bool(_OPERATOR.fullmatch(text))
        if depth > MAX_NESTING:
            raise QasmError(_TOO_DEEP, token.line)
        if operators > MAX_OPERATORS:
            problem = f"a statement may have {MAX_OPERATORS} operators; shorten it"
            raise QasmError(problem, token.line)
        if len(piece) > MAX_BLOCK_TOKENS + _TOKENS_AT_ONCE:
            problem = f"a block may have {MAX_BLOCK_TOKENS:,} words and signs; split it"
            raise QasmError(problem, token.line)
    if piece:
        yield piece


def _parsed(tokens: Any) -> list[ast.Statement | ast.Pragma]:
    """Drives ANTLR as `openqasm3.parse` does, which prints its errors and loses their lines."""
    reader = parser.qasm3Parser(tokens)  # type: ignore[attr-defined]
    reader.removeErrorListeners()
    reader._errHandler = BailErrorStrategy()
    reader._interp.predictionMode = PredictionMode.SLL  # whose time is linear in nested branches
    visitor = parser.QASMNodeVisitor()  # type: ignore[no-untyped-call]
    try:
        program: ast.Program = visitor.visitProgram(reader.program())
    except ParseCancellationException as error:
        raise _syntax_error(error.args[0].offendingToken, tokens.tokens) from None
    except parser.QASM3ParsingError as error:
        problem = re.sub(r"^L\d+:C\d+: ", "", str(error))
        raise QasmError(f"{printable(problem, 200)}; correct it", _line_of(error)) from None
    except RecursionError as error:
        raise QasmError(_TOO_DEEP, _line_of(error)) from None
    except (ValueError, AttributeError, TypeError, KeyError) as error:
        problem = "the OpenQASM parser cannot read this statement; correct it"
        raise QasmError(problem, _line_of(error)) from None
    return program.statements


def _syntax_error(token: Any, tokens: list[Any]) -> QasmError:
    before = tokens[max(token.tokenIndex - 1, 0)]
    if token.type == Token.EOF:
        return QasmError("the file ends within a statement; add the missing ; or }", before.line)
    shown = repr(printable(token.text, 30))
    if before.line < token.line and before.text not in (";", "{", "}"):
        return QasmError(f"{shown} cannot follow this line; is a ; missing?", before.line)
    return QasmError(f"OpenQASM allows no {shown} here; correct the statement", token.line)


def _line_of(error: Exception) -> int:
    """Returns the line of the innermost rule that the parser was in."""
    line = 1
    for frame, _ in traceback.walk_tb(error.__traceback__):
        rule = frame.f_locals.get("ctx") or frame.f_locals.get("localctx")
        if start := getattr(rule, "start", None):
            line = start.line
    return line

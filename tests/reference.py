"""Makes the reference of the Python interface from the signatures and docstrings in the source."""

import ast
import inspect
import re
import textwrap

import protocol
import qecloop
from tests.support import ROOT

PAGE = ROOT / "docs" / "reference" / "python.md"
IMPORTS = """from pathlib import Path
import numpy as np, pymatching, pytest
import protocol, qecloop"""
EXAMPLE = re.compile(r"(```py\n.*?```)", re.S)
PUBLIC = {name: getattr(qecloop, name) for names in qecloop._HOMES.values() for name in names}
PUBLIC |= {f"protocol.{name}": getattr(protocol, name) for name in protocol.__all__}
_OPENING = f"""# Python

`import qecloop` gives the names below, with types. The last two names are in `protocol` instead.
Each has an example that the tests run, after these imports:

```py
{IMPORTS}
```

| Command | In Python |
|---|---|
| `circuit`, `run`, `play`, `sweep`, `budget` | A method of [`Rack`](#rack) |
| `calibrate`, `paper`, `export`, `stress` | A method of `Rack` too |
| `generate`, `graph`, `conform`, `serve`, `capture`, `config`, `table`, `disasm` | A function |
| `serve device` | `serve`, or with no socket [`Device`](#device) |
| `--emit`; `serve ethernet` | `Rack.emit`; [`EthernetRack`](#ethernetrack) |

In a notebook, results show as tables, and long work has a progress bar. This page is made from the
docstrings. [Results](results.md) says what each attribute of a result means.
"""


def _prose(node):
    """Returns a docstring as Markdown, with its examples as they are."""
    pieces = EXAMPLE.split(ast.get_docstring(node) or "")
    return "".join(piece if EXAMPLE.match(piece) else _with_lists(piece) for piece in pieces)


def _with_lists(text):
    """Turns the lists under Args and Attributes into Markdown's."""
    text = re.sub(r"^(Args|Attributes):\n", "", text, flags=re.M)
    text = re.sub(r"^    (\w+): ", r"- `\1`: ", text, flags=re.M)
    return re.sub(r"^ +", "  ", text, flags=re.M)


def _plain(node):
    return re.sub(r"'([A-Za-z]+[.\[ ][^']*|[A-Z]\w+)'", r"\1", ast.unparse(node))


def _signature(name, node):
    arguments = re.sub(r"^(self|cls)(, )?", "", _plain(node.args))
    returns = f" -> {_plain(node.returns)}" if node.returns and node.name != "__init__" else ""
    kept_whole = re.sub(r"(?<!,) |(?<=,) (?![\w*]+[:,=)])", "\0", f"{name}({arguments}){returns}")
    lines = textwrap.wrap(kept_whole, 100, subsequent_indent="    ", break_long_words=False)
    return "```py\n" + "\n".join(lines).replace("\0", " ") + "\n```"


def _parts(name):
    (node,) = ast.parse(inspect.getsource(inspect.unwrap(PUBLIC[name]))).body
    assert ast.get_docstring(node), name
    yield f"## {name}"
    if isinstance(node, ast.FunctionDef):
        yield from (_signature(name, node), _prose(node))
        return
    methods = [each for each in node.body if isinstance(each, ast.FunctionDef)]
    if name.endswith("Rack") or name == "Device":
        yield _signature(name, methods[0])
    yield _prose(node)
    bases = PUBLIC[name].__bases__
    mixed_in = [each for each in bases if each.__module__.endswith(("figures", "api.studies"))]
    classes = [*(ast.parse(inspect.getsource(each)).body[0] for each in mixed_in), node]
    if name == "Rack":
        methods += [each for each in classes[0].body if isinstance(each, ast.FunctionDef)]
    if any(base.__name__ == "Reportable" for base in bases):
        inherited = ast.parse(inspect.getsource(bases[-1])).body[0].body
        methods += [own for own in inherited if isinstance(own, ast.FunctionDef)]
    fields = [each for own in classes for each in own.body if isinstance(each, ast.AnnAssign)]
    if "Attributes:" not in ast.get_docstring(node):
        listed = (f"`{_plain(e.target)}: {_plain(e.annotation)}`" for e in fields)
        yield textwrap.fill(
            ", ".join(e.replace(" ", "\0") for e in listed if e[1] != "_"), 110
        ).replace("\0", " ")
    for method in (method for method in methods if not method.name.startswith("_")):
        assert ast.get_docstring(method), f"{name}.{method.name}"
        if any("property" in ast.unparse(each) for each in method.decorator_list):
            yield f"- `{method.name}`: " + _prose(method).replace("\n\n", "\n").replace(
                "\n", "\n  "
            )
        else:
            yield from (
                f"### {name}.{method.name}",
                _signature(method.name, method),
                _prose(method),
            )


def text():
    assert sorted(name for name in PUBLIC if "." not in name) == qecloop.__all__
    parts = (part for name in PUBLIC for part in _parts(name) if part)
    return "\n\n".join([_OPENING.strip(), *parts]) + "\n"

"""What a release promises: its public names, their signatures, the command's flags, and its documented examples.

`python tests/release/surface.py COMMIT` records those of the checkout in a folder beside this file. Run it once,
at the commit that is released, and never edit what it wrote.
"""

import argparse
import dataclasses
import doctest
import importlib
import inspect
import json
import pkgutil
import re
import sys
from pathlib import Path

HERE = Path(__file__).parent
MODULES = [
    *("monoop", "monoop.functions", "monoop.verify", "monoop.verify.paper", "monoop.verify.strategies"),
    *("monoop_mfg", "monoop_mfg.terms", "monoop_mfg.cli"),
]
OPERATORS = ("__call__", "__add__", "__mul__", "__rmul__", "__matmul__", "__bool__", "__len__")


def parameters(function):
    """Each parameter's name, kind, and default as text, which is `None` if it has none."""

    def text(default):
        return None if default is inspect.Parameter.empty else re.sub(r"<.* at 0x\w+>", "<object>", repr(default))

    found = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, text(p.default)] for p in found if not p.name.startswith("_")]


def members(cls):
    """A class's public methods with their parameters, and its other public attributes."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("monoop")]
    names = {name for base in ours for name in vars(base)} | set(getattr(cls, "_name_to_item", ()))
    names |= {field.name for field in dataclasses.fields(cls)} if dataclasses.is_dataclass(cls) else set()
    for name in sorted(n for n in names if not n.startswith("_") or n in OPERATORS):
        value = getattr(cls, name, None)
        yield name, parameters(value) if callable(value) and inspect.isroutine(value) else None


def names():
    """Every public name, with its parameters if it can be called."""
    found = {}
    for path in MODULES:
        module = importlib.import_module(path)
        own = [n for n, v in vars(module).items() if getattr(v, "__module__", None) == path and n[0] != "_"]
        for name in getattr(module, "__all__", own):
            value, full = getattr(module, name), f"{path}.{name}"
            found[full] = parameters(value) if callable(value) and not hasattr(value, "_name_to_item") else None
            if inspect.isclass(value):
                found |= {f"{full}.{member}": signature for member, signature in members(value)}
    return found


def flags():
    """For each command, each flag's number of values, its choices, and whether it is required."""
    from monoop_mfg.cli._main import _parser

    (commands,) = (action for action in _parser()._actions if isinstance(action, argparse._SubParsersAction))
    return {
        f"{name} {flag}": dict(
            values=action.nargs, choices=action.choices and [*action.choices], needed=action.required
        )
        for name, command in commands.choices.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


def examples(root):
    """The code of each page of the manual, and the examples in the docstrings of public names."""
    pages = {page.name: page.read_text() for page in [root / "README.md", *sorted((root / "docs").glob("*.md"))]}
    code = {name: "\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)) for name, text in pages.items()}
    docstrings, public = {}, {name.split(".")[-1] for name in names()}
    for package in ("monoop", "monoop_mfg"):
        for module in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
            for test in doctest.DocTestFinder().find(importlib.import_module(module.name)):
                if test.examples and test.name.split(".")[-1] in public:
                    docstrings[test.name] = [[example.source, example.want] for example in test.examples]
    return {"pages": {name: text for name, text in code.items() if text}, "docstrings": docstrings}


if __name__ == "__main__":
    (folder := HERE / sys.argv[1]).mkdir()
    for stem, record in {"names": names(), "flags": flags(), **examples(HERE.parents[1])}.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value, ensure_ascii=False)}" for key, value in record.items())
        (folder / f"{stem}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")

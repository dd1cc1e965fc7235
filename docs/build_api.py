"""Build docs/api.md from the docstrings."""

import inspect
from pathlib import Path

import bifax

INTRODUCTION = "`make docs` builds this page from the docstrings. Their examples follow on from these lines:"
SETUP = """\
import numpy as np
import pandas as pd
import bifax

data, truth = bifax.simulate(3)
idata = bifax.fit(bifax.BMSFA(), data, progress=False)
"""


def entry(name: str, thing: object) -> str:
    signature = ""
    if not (isinstance(thing, type) and issubclass(thing, Exception)) and name != "Studies":
        parameters = [p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values()]
        signature = str(inspect.Signature([p for p in parameters if p.name != "self"]))
    return f"### {name}\n\n```text\n{name}{signature}\n\n{inspect.cleandoc(thing.__doc__)}\n```\n"


def public_names() -> dict[str, dict[str, object]]:
    """All that the reference describes, by section and name."""
    methods = [
        name
        for name in vars(bifax.Studies)
        if name.startswith("from_") or name in ("take", "select", "within", "between", "with_limits", "to_frame")
    ]
    names = set(bifax.__all__) - {"priors", "likelihoods", "plot"}
    sections = {
        "bifax": {name: getattr(bifax, name) for name in sorted(names, key=str.lower)},
        "bifax.Studies": {f"Studies.{name}": getattr(bifax.Studies, name) for name in methods},
    }
    for short in ("priors", "likelihoods", "plot"):
        module = getattr(bifax, short)
        sections[f"bifax.{short}"] = {f"{short}.{name}": getattr(module, name) for name in module.__all__}
    return sections


def build() -> str:
    parts = [f"# API reference\n\n{INTRODUCTION}\n\n```py\n{SETUP}```\n"]
    for title, things in public_names().items():
        parts += [f"## {title}\n", *(entry(name, thing) for name, thing in things.items())]
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(build(), "utf-8")

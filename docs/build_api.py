"""Build docs/api.md from the docstrings."""

import inspect
from pathlib import Path

import bifax


def entry(name: str, thing: object) -> str:
    signature = ""
    if not (isinstance(thing, type) and issubclass(thing, Exception)) and name != "Studies":
        parameters = [p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values()]
        signature = str(inspect.Signature([p for p in parameters if p.name != "self"]))
    return f"### {name}\n\n```text\n{name}{signature}\n\n{inspect.cleandoc(thing.__doc__)}\n```\n"


def build() -> str:
    methods = [
        name
        for name in vars(bifax.Studies)
        if name.startswith("from_") or name in ("take", "select", "within", "between", "to_frame")
    ]
    names = set(bifax.__all__) - {"priors", "likelihoods", "plot"}
    sections = {
        "bifax": {name: getattr(bifax, name) for name in sorted(names, key=str.lower)},
        "bifax.Studies": {f"Studies.{name}": getattr(bifax.Studies, name) for name in methods},
    }
    for short in ("priors", "likelihoods", "plot"):
        module = getattr(bifax, short)
        sections[f"bifax.{short}"] = {f"{short}.{name}": getattr(module, name) for name in module.__all__}
    parts = ["# API reference\n\n`make docs` builds this page from the docstrings.\n"]
    for title, things in sections.items():
        parts += [f"## {title}\n", *(entry(name, thing) for name, thing in things.items())]
    return "\n".join(parts)


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(build(), "utf-8")

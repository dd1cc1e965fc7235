"""Run the examples of the manual, and write what each prints into the `text` block that follows it."""

import contextlib
import io
import re
import sys
import tempfile
import textwrap
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(r"^```python\n(?P<code>.*?)^```\n(\n```text\n(?P<shown>.*?)^```\n)?", re.S | re.M)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
WIDTH = 120


def printed(code: str, names: dict) -> str:
    """What the code prints, with long lines wrapped."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(code, names)
    return "".join(f"{textwrap.fill(line, WIDTH)}\n" for line in output.getvalue().splitlines())


def refresh(page: Path) -> None:
    names: dict = {}

    def rerun(example: re.Match) -> str:
        output = printed(example["code"], names)
        return f"```python\n{example['code']}```\n" + (f"\n```text\n{output}```\n" if output else "")

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        page.write_text(EXAMPLE.sub(rerun, page.read_text("utf-8")), "utf-8")


if __name__ == "__main__":
    for chosen in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(chosen)

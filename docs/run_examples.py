"""Run the examples of the manual, and write what each prints into the `text` block that follows it.

With `--errors`, also run each page under other seeds, and store the Monte Carlo error of every number that it prints.
The tests hold the manual's numbers to those errors.
"""

import argparse
import ast
import contextlib
import io
import json
import re
import tempfile
import textwrap
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(r"^```python\n(?P<code>.*?)^```\n(\n```text\n(?P<shown>.*?)^```\n)?", re.S | re.M)
NUMBER = re.compile(r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?(?!\w)")
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]
ERRORS = ROOT / "docs" / "example_errors.json"
#: The runs behind each Monte Carlo error.
RUNS = 10
WIDTH = 120


def with_seed(code: str, seed: int) -> str:
    """The code, with this seed in every call of `bifax.fit`."""
    tree = ast.parse(code)
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "bifax.fit":
            others = [keyword for keyword in node.keywords if keyword.arg != "seed"]
            node.keywords = [*others, ast.keyword("seed", ast.Constant(seed))]
    return ast.unparse(tree)


def run_example(code: str, names: dict) -> str:
    """What the code prints, with long lines wrapped."""
    with contextlib.redirect_stdout(io.StringIO()) as output:
        exec(code, names)
    return "".join(f"{textwrap.fill(line, WIDTH)}\n" for line in output.getvalue().splitlines())


def read_numbers(text: str) -> tuple[np.ndarray, np.ndarray]:
    """The numbers in a text, and the unit of each one's last digit."""
    found = NUMBER.findall(text)
    values = [float(number.replace(",", "")) for number in found]
    units = [10.0 ** -len(number.partition(".")[2]) for number in found]
    return np.array(values), np.array(units)


def refresh(page: Path) -> str:
    """Rewrite the outputs of a page, and return them all."""
    names: dict = {}
    outputs = []

    def rerun(example: re.Match) -> str:
        output = run_example(example["code"], names)
        outputs.append(output)
        return f"```python\n{example['code']}```\n" + (f"\n```text\n{output}```\n" if output else "")

    page.write_text(EXAMPLE.sub(rerun, page.read_text("utf-8")), "utf-8")
    return "".join(outputs)


def measure_errors(page: Path, shown: str) -> list[float]:
    """The standard deviation, over the seeds, of each number that a page prints.

    A seed that keeps other factors prints other numbers. It is passed over and reported, unless most seeds do so.
    """
    runs = [read_numbers(shown)[0]]
    for seed in range(1, 2 * RUNS):
        names: dict = {}
        examples = EXAMPLE.finditer(page.read_text("utf-8"))
        printed = "".join(run_example(with_seed(example["code"], seed), names) for example in examples)
        numbers = read_numbers(printed)[0]
        if len(numbers) == len(runs[0]):
            runs.append(numbers)
        else:
            print(f"With seed {seed}, {page.name} prints something else.", flush=True)
        if len(runs) == RUNS:
            break
    else:
        raise SystemExit(f"What {page.name} shows is not what most seeds give.")
    return [float(f"{error:.2g}") for error in np.std(runs, axis=0, ddof=1).round(6)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, default=PAGES)
    parser.add_argument("--errors", action="store_true")
    arguments = parser.parse_args()
    errors = json.loads(ERRORS.read_text())
    for page in [page.resolve() for page in arguments.pages]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            shown = refresh(page)
            if NUMBER.search(shown) and arguments.errors:
                errors[page.name] = measure_errors(page, shown)
    lines = [f" {json.dumps(name)}: {json.dumps(values)}" for name, values in sorted(errors.items())]
    ERRORS.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()

"""The phrases that the parts of the report share."""

from collections.abc import Iterable

import pandas as pd

from bifax.postprocess.evidence.table import least_p_value
from bifax.postprocess.fit.view import Fit

#: A standardised loading under this explains less than 4% of its variable, so it does not describe a factor.
LEAST_LOADING = 0.2
#: Journals give a p-value to three decimals, and a smaller one only as under this.
LEAST_PRINTED = 0.001


def count_phrase(number: int, noun: str) -> str:
    """A number and its noun: "no pattern", "1 study", "3 studies"."""
    many = f"{noun[:-1]}ies" if noun.endswith("y") else f"{noun}s"
    if number > 1:
        return f"{number:,} {many}"
    return f"{number or 'no'} {noun}"


def in_prose(names: Iterable[object], most: int = 12) -> str:
    """A list as a sentence has it: "a, b and c", or "a, b and 7 more"."""
    words = [str(name) for name in names]
    if len(words) > most + 1:  # "1 more" would be no shorter than its name
        words = [*words[:most], f"{len(words) - most:,} more"]
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"


def p_text(p_value: float) -> str:
    """A p-value or a q-value, as a table shows it."""
    return f"< {LEAST_PRINTED:g}" if p_value < LEAST_PRINTED else f"{p_value:.3f}"


def permutation_p_text(fit: Fit, p_value: float) -> str:
    """A p-value of the test of the factors. The least that its permutations can give is only a bound."""
    least = least_p_value(fit)
    is_least = p_value < 1.5 * least  # the next one is twice as large
    return f"\u2264 {least:.2g}" if is_least else p_text(p_value)


def p_statement(fit: Fit, p_value: float) -> str:
    """The same, as a sentence has it: "p = 0.020"."""
    text = permutation_p_text(fit, p_value)
    return f"p = {text}" if text[0].isdigit() else f"p {text}"


def leading(loadings: pd.Series, most: int) -> pd.Series:
    """The largest standardised loadings of a factor, as far as they describe it."""
    top = loadings[loadings.abs().nlargest(most).index]
    return top[top.abs() >= LEAST_LOADING]


def marked_by(loadings: pd.Series, most: int = 6) -> str:
    """The variables that describe a factor, with their standardised loadings."""
    top = leading(loadings, most)
    if top.empty:
        return f"no variable in particular, since no loading reaches {LEAST_LOADING}"
    return ", ".join(f"{variable} ({value:+.2f})" for variable, value in top.items())


def by_likelihood(fit: Fit) -> dict[str, list[str]]:
    """The variables under each likelihood's words for itself, the most first. It is empty if all are Gaussian."""
    variables: dict[str, list[str]] = {}
    for name, margin in zip(fit.variables, fit.margins or (), strict=False):
        variables.setdefault(margin.likelihood.wording, []).append(name)
    return dict(sorted(variables.items(), key=lambda item: -len(item[1])))


def in_words(value: object) -> str:
    """A setting, with no brackets or quotes of Python's."""
    if isinstance(value, dict):
        rest = ", ".join(
            f"{key.replace('_', ' ')} {in_words(one)}"
            for key, one in value.items()
            if key != "name" and one is not None
        )
        if "name" in value and rest:
            return f"{value['name']} ({rest})"
        return str(value.get("name", rest or "none"))
    if isinstance(value, list | tuple):
        return in_prose(map(in_words, value), 30) or "none"
    words = {True: "yes", False: "no", None: "not set"}
    if isinstance(value, bool | None):
        return words[value]
    return f"{value:.4g}" if isinstance(value, float) else str(value)

"""Abbreviations that a released command took for a flag, and that later flags would make ambiguous."""

from collections.abc import Sequence

_OF_FITTING = {"--encoding": "--e", "--warmup": "--w", "--lower": "--lo", "--method": "--me"}
#: For each command, the shortest abbreviation that such a flag had. All longer ones stand for it too.
SHORTEST = {
    "check": {"--covariates": "--c", "--missing": "--m"},
    "compare": _OF_FITTING | {"--row-names": "--r"},
    "fit": _OF_FITTING | {"--covariates": "--co", "--factors": "--f", "--figures": "--fi"},
}


def _names_a_factor(following: Sequence[str]) -> bool:
    """Whether these words follow today's --factor, which takes a name and its variables, and not a lone number."""
    is_alone = len(following) < 2 or following[1].startswith("-")
    return not (following and following[0].isdigit() and is_alone)


def spell_out(words: Sequence[str]) -> list[str]:
    """A command line with those abbreviations in full."""
    spelt = list(words)
    for at, word in enumerate(words):
        if word == "--":
            break
        start, equals, value = word.partition("=")
        if start == "--factor" and _names_a_factor([value] if equals else words[at + 1 :]):
            continue
        for flag, shortest in SHORTEST.get(words[0], {}).items():
            if start.startswith(shortest) and flag.startswith(start):
                spelt[at] = flag + equals + value
    return spelt

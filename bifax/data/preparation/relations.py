"""Find variables that are sums, differences or means of others."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import solve_triangular

from bifax.data.preparation.refusals import CHANCE_TIES
from bifax.data.studies import Studies
from bifax.errors import listing
from bifax.numerics.arrays import TINY

#: A relation that leaves under this share of a variance is exact: its noise would be zero, and no density exists.
EXACT = 1e-6
#: A sum or mean that was rounded to a tenth of its standard deviation leaves under this share.
ROUNDED = 5e-3
#: The search needs a variables x variables matrix.
MOST_VARIABLES = 2000
#: Where few rows are complete or the variables outnumber them, a relation is sought among this many neighbours.
NEIGHBOURS = 8


class Relation(NamedTuple):
    """`variable` is a constant plus the sum of each of `terms` times its coefficient.

    `whole` is what they all add up to, if they are its parts.
    """

    variable: str
    terms: dict[str, float]
    exact: bool
    whole: float | None = None

    def __str__(self) -> str:
        weights = np.array(list(self.terms.values()))
        names = list(self.terms)
        if np.allclose(weights, 1 / len(names), rtol=0.02):
            return f"the mean of {listing(names)}"
        if len(names) > 5:
            return f"{'the sum' if np.allclose(weights, 1, rtol=0.02) else 'a weighted sum'} of {listing(names)}"
        parts = (f"{'-' if w < 0 else '+'} {f'{abs(w):.2g} '.removeprefix('1 ')}{n!r}" for n, w in self.terms.items())
        return " ".join(parts).removeprefix("+ ")


def _centred_rows(data: Studies, columns: Int[np.ndarray, " some"], fill: bool) -> tuple[np.ndarray, int]:
    """Rows with the pooled within-study cross-product, and their degrees of freedom.

    A row with a gap is left out, unless `fill` puts the study's mean there.
    """
    values = data.values[:, columns]
    blocks = [np.zeros((0, len(columns)))]
    dof = 0
    usable = np.ones(len(values), bool) if fill else ~np.isnan(values).any(1)
    for s in np.unique(data.labels[usable]):
        rows = values[usable & (data.labels == s)]
        blocks.append(np.nan_to_num(rows - np.nansum(rows, 0) / np.maximum((~np.isnan(rows)).sum(0), 1)))
        dof += len(rows) - 1
    for summary in data.summaries:
        blocks.append(summary.root[:, -len(data.variables) :][:, columns])
        dof += max(summary.size - 1, 0)
    return np.vstack(blocks), dof


def _correlations(rows: Float[np.ndarray, "row variable"]) -> tuple[np.ndarray, Float[np.ndarray, " variable"]]:
    """Also returns each column's length. A constant column is uncorrelated with the others."""
    lengths = np.linalg.norm(rows, axis=0) + TINY
    rows = rows / lengths
    correlations = rows.T @ rows
    np.fill_diagonal(correlations, 1.0)
    return correlations, lengths


def _relation(names: Sequence[str], weights: Float[np.ndarray, " term"], exact: bool) -> Relation | None:
    """Solve sum(weights * variables) = constant for the total, where that shows, and otherwise for the last variable.

    A relation that is not exact counts only if it is a plain sum, difference or mean.
    """
    lone = np.flatnonzero([(np.sign(weights) == np.sign(weight)).sum() == 1 for weight in weights])
    plain_triple = len(names) == 3 and np.allclose(np.abs(weights), abs(weights[0]), rtol=0.02)
    subject = lone[0] if len(lone) and not plain_triple else len(names) - 1
    terms = {name: float(-w / weights[subject]) for name, w in zip(names, weights, strict=True)}
    del terms[names[subject]]
    sizes = np.abs(list(terms.values()))
    plain = any(np.allclose(sizes, size, rtol=0.05) for size in (1, 1 / len(sizes)))
    if exact or plain:
        return Relation(names[subject], terms, bool(exact))
    return None


def _first_among(data: Studies, columns: Int[np.ndarray, " some"]) -> Relation | None:
    """Regress each variable on those before it, over the rows that have them all."""
    rows, dof = _centred_rows(data, columns, fill=False)
    if dof < len(columns) + CHANCE_TIES:
        return None
    correlations, lengths = _correlations(rows)
    root = np.linalg.cholesky(correlations + 1e-4 * EXACT * np.eye(len(columns)))
    left = np.diag(root) ** 2 * dof / (dof - np.arange(len(root)))
    for j in np.flatnonzero(left < ROUNDED):
        weights = solve_triangular(root, 1.0 * (np.arange(len(root)) == j), lower=True, trans="T") * root[j, j]
        used = np.abs(weights) > np.sqrt(max(left[j], EXACT))  # the rest are lost in the error
        if used.sum() < 3:  # a pair is refused as a copy
            continue
        relation = _relation([data.variables[p] for p in columns[used]], (weights / lengths)[used], left[j] < EXACT)
        if relation and not used.all():  # it must also hold in the rows that lack only other variables
            relation = _first_among(data, columns[used])
        if relation and (data.summaries or _vary_often(data.values[:, columns[used]])):
            return relation._replace(whole=_whole(relation, data.values[:, columns[used]]))
    return None


def _whole(relation: Relation, values: Float[np.ndarray, "row term"]) -> float | None:
    """The total of amounts that are parts of it. Indicators of a category add up too, but are no amounts."""
    rows = values[~np.isnan(values).any(1)]
    if not np.allclose(list(relation.terms.values()), -1, rtol=0.05) or (rows < 0).any() or np.isin(rows, (0, 1)).all():
        return None
    return float(np.median(rows.sum(1)))


def _vary_often(values: Float[np.ndarray, "row term"]) -> bool:
    """A few rows that differ from all others can be in any relation by chance."""
    rows = values[~np.isnan(values).any(1)]
    return bool((rows != np.median(rows, 0)).any(1).sum() >= CHANCE_TIES)


def _neighbourhoods(data: Studies) -> Iterator[Int[np.ndarray, " some"]]:
    """Sets of variables to look among: all of them, or else each with those of largest partial correlation."""
    everything = np.arange(len(data.variables))
    if _centred_rows(data, everything, fill=False)[1] >= len(everything) + CHANCE_TIES:
        yield everything
        return
    correlations, _ = _correlations(_centred_rows(data, everything, fill=True)[0])
    precision = np.linalg.inv(correlations + ROUNDED * np.eye(len(everything)))
    closeness = np.abs(precision) / np.sqrt(np.diag(precision))
    size = min(NEIGHBOURS + 1, len(everything))
    sets = np.unique(np.sort(np.argpartition(-closeness, size - 1, axis=1)[:, :size], axis=1), axis=0)
    # Filling a share of each variable with its mean leaves about that share of a relation unexplained.
    blur = np.isnan(data.values).sum(0)[sets].sum(1) / data.sizes.sum()
    yield from sets[np.linalg.eigvalsh(correlations[sets[:, :, None], sets[:, None]])[:, 0] < ROUNDED + blur]


def find_relations(data: Studies) -> list[Relation]:
    """The variables that others determine. None of them is a term of a relation that is found later."""
    if not 2 < len(data.variables) <= MOST_VARIABLES:
        return []
    some = data.thinned()
    found: dict[str, Relation] = {}
    for columns in _neighbourhoods(some):
        while relation := _first_among(some, np.array([p for p in columns if data.variables[p] not in found], int)):
            found[relation.variable] = relation
    if some is data:
        return list(found.values())
    members = (np.flatnonzero(np.isin(data.variables, [one.variable, *one.terms])) for one in found.values())
    in_all_rows = (_first_among(data, columns) for columns in members)
    return [relation for relation in in_all_rows if relation]

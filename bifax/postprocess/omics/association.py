"""`associate`: which metadata each factor follows, with the right unit as the replicate."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy.stats import false_discovery_control

from bifax.data.clusters import unit_codes
from bifax.data.covariates import is_numeric
from bifax.data.labels import tidy
from bifax.errors import BifaxWarning, InputError, listing, plural, warn
from bifax.numerics.groups import first_rows
from bifax.postprocess.fit.container import InferenceData
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.omics.linear_tests import Effects, linear_test
from bifax.postprocess.omics.metadata import match_metadata
from bifax.postprocess.omics.study_levels import study_levels
from bifax.postprocess.prediction.rows import Rows, match_rows
from bifax.postprocess.prediction.scores import score_rows
from bifax.postprocess.structures.views import view_of

COLUMNS = ["effect", "p_value", "q_value", "contrast", "of", "unit", "dof"]


class Association(NamedTuple):
    """One factor against one column. The fields are columns of the table."""

    factor: str
    column: str
    effect: float
    p_value: float
    contrast: str
    of: str
    unit: str
    dof: int


def _associations(found: Effects, factors: list[str], column: pd.Series, of: str, unit: str) -> list[Association]:
    cells = zip(factors, found.effect, found.p_value, found.contrast, strict=True)
    return [
        Association(factor, str(column.name), effect, p_value, contrast, of, unit, found.dof)
        for factor, effect, p_value, contrast in cells
    ]


def _is_constant_within(column: pd.Series, groups: np.ndarray) -> bool:
    return bool(column.groupby(groups).nunique().max() <= 1)


def _codes(column: pd.Series | np.ndarray) -> Int[np.ndarray, " row"]:
    """A number for each label. Each gap is a label of its own."""
    codes = pd.factorize(column)[0]
    return np.where(codes < 0, codes.max() + 1 + np.arange(len(codes)), codes)


# Columns that describe whole studies.


def _could_be_block(candidate: pd.Series, column: pd.Series) -> bool:
    """Whether it has labels, most of which are shared by studies that differ in the column."""
    if candidate.name == column.name or (is_numeric(candidate) and (candidate.dropna() % 1).any()):
        return False
    return bool((column.groupby(_codes(candidate)).transform("nunique") > 1).mean() > 0.5)


def _choose_blocks(studies: pd.DataFrame, given: str | None) -> dict[str, str]:
    """The block of each column that has one: the given one, or the column that splits the studies most finely."""
    finest_first = studies.nunique().sort_values(ascending=False, kind="stable").index
    blocks = {}
    for name, column in studies.items():
        if given is not None and given in studies and name != given:
            blocks[name] = given
            continue
        for candidate in finest_first:
            spare = len(studies) - studies[candidate].nunique() - (1 if is_numeric(column) else column.nunique() - 1)
            if spare > 0 and _could_be_block(studies[candidate], column):
                blocks[name] = candidate
                break
    return blocks


def _test_among_studies(
    responses: Float[np.ndarray, "study factor"], column: pd.Series, block: pd.Series | None
) -> tuple[Effects, str]:
    """The test and its unit. A column that never varies within a block describes the blocks, so they are its units."""
    known = column.notna().to_numpy()
    responses, column = responses[known], column[known]
    if block is None:
        return linear_test(responses, column, np.zeros(len(column), int)), "study"
    blocks = _codes(block)[known]
    if not _is_constant_within(column, blocks):
        return linear_test(responses, column, blocks), f"study within {block.name}"
    means = pd.DataFrame(responses).groupby(blocks).mean().to_numpy()
    return linear_test(means, column.groupby(blocks).first(), np.zeros(len(means), int)), str(block.name)


def _among_studies(fit: Fit, studies: pd.DataFrame, tested: list[str], block: str | None) -> Iterator[Association]:
    """A factor may differ in its mean or in its strength. The clearer of the two is shown, with its p-value doubled."""
    positions = [fit.study(name) for name in studies.index]
    aspects = {"mean": study_levels(fit)[positions]}
    if fit.claims is not None:
        aspects["strength"] = np.sqrt(fit.claims["strength"].values[positions])
    blocks = _choose_blocks(studies, block)
    finest = block if block in studies else max(blocks.values(), key=studies.nunique().get, default=None)
    for name in tested:
        column = studies[name].astype("category") if name == finest else studies[name]  # donors may be numbered
        block_name = blocks.get(name, None if name == finest else finest)
        trials = []
        for aspect, responses in aspects.items():
            found, unit = _test_among_studies(responses, column, None if block_name is None else studies[block_name])
            trials.append(_associations(found, fit.factors(), column, aspect, unit))
        for same_factor in zip(*trials, strict=True):
            clearest = min(same_factor, key=lambda one: one.p_value)
            yield clearest._replace(p_value=min(1.0, len(aspects) * clearest.p_value))


# Columns that vary within studies.


def _test_among_rows(
    scores: Float[np.ndarray, "row factor"],
    column: pd.Series,
    rows: Rows,
    clusters: pd.Series | None,
    used: Bool[np.ndarray, " row"],
) -> tuple[Effects, str]:
    """The test and its unit. A column that describes whole clusters is tested on their mean scores."""
    scores, column, studies = scores[used], column[used], rows.data.labels[used]
    weights = None if rows.data.weights is None else rows.data.weights[used]
    if clusters is None:
        return linear_test(scores, column, studies, weights), "row"
    codes = _codes(clusters)[used]
    units = unit_codes(codes, studies)
    if not _is_constant_within(column, units):
        return linear_test(scores, column, studies, weights, codes), str(clusters.name)
    first = first_rows(units)
    means = pd.DataFrame(scores).groupby(units).mean().to_numpy()
    if weights is not None:
        weights = pd.Series(weights).groupby(units).mean().to_numpy()
    ties = codes[first] if len(np.unique(codes)) < len(first) else None  # a cluster in several studies
    return linear_test(means, column.iloc[first], studies[first], weights, ties), str(clusters.name)


def _warn_of_nesting(table: pd.DataFrame, tested: list[str]) -> None:
    labels = [name for name in tested if not is_numeric(table[name]) or not (table[name].dropna() % 1).any()]
    for finer in labels:
        codes = _codes(table[finer])
        if 2 * (codes.max() + 1) > len(codes):  # most of its labels are of one row
            continue
        coarser = [name for name in tested if table[name].nunique() < table[finer].nunique()]
        nested = [name for name in coarser if _is_constant_within(table[name], codes)]
        if nested:
            warn(
                f"{plural('Column', nested, 'is')} the same in all rows of one {finer!r}, yet each row counted as a "
                f"replicate. If {finer!r} is what was sampled, as a donor is, give block={finer!r}.",
                BifaxWarning,
            )


def _among_rows(
    fit: Fit, rows: Rows, table: pd.DataFrame, tested: list[str], block: str | None
) -> Iterator[Association]:
    """Each factor is tested in the studies that the model gives it, since it has no scores in the others."""
    if block is None:
        _warn_of_nesting(table, tested)
    scores = score_rows(fit, rows)
    factors = np.array(fit.factors())
    has = fit.fitted_in()[[fit.study(name) for name in rows.data.names]]
    for name in tested:
        clusters = table[block] if block is not None and block != name else None
        column = table[name].astype("category") if name == block else table[name]
        for studies in np.unique(has, axis=1).T:
            alike = (studies == has.T).all(1)
            used = studies[rows.data.labels] & column.notna().to_numpy() & ~rows.empty
            if used.any():
                found, unit = _test_among_rows(scores[:, alike], column, rows, clusters, used)
                yield from _associations(found, factors[alike].tolist(), column, "scores", unit)


def _as_table(found: list[Association], factors: list[str], columns: list[str]) -> pd.DataFrame:
    table = pd.DataFrame(found, columns=Association._fields).set_index(["factor", "column"])
    order = pd.MultiIndex.from_product([factors, columns], names=table.index.names)
    table = table.loc[order[order.isin(table.index)]]
    is_tested = table["dof"] > 0
    table["q_value"] = 1.0
    table.loc[is_tested, "q_value"] = false_discovery_control(table["p_value"][is_tested])
    untested = [name for name in columns if not is_tested[table.index.get_level_values("column") == name].any()]
    if untested:
        warn(
            f"{plural('Column', untested, 'has')} no test, and so a p-value of 1: no two studies or donors are "
            "replicates for it, and rows cannot stand in for those.",
            BifaxWarning,
        )
    return table[COLUMNS]


def associate(idata: InferenceData, data: Any, metadata: pd.DataFrame, *, block: str | None = None) -> pd.DataFrame:
    """Test each kept factor against each column of metadata.

    A column that varies within studies, such as a cell type, is tested on the scores, within studies. One that
    describes whole studies, such as a condition, is tested on each factor's mean and strength in each study. The
    study is then the unit, so cells never count as replicates of a condition.

    Args:
        idata: A fit.
        data: Rows of its studies, in any form that `scores` takes.
        metadata: A line for each row or for each study, which its index names. Lines that are only numbered from 0
            are taken in the order of the rows. Numbers are tested for a trend, and anything else as categories.
        block: The column that says which studies or rows come from one donor. Studies are compared within a donor,
            and a column that describes donors has them as its units. By default it is the data's `cluster`. Failing
            that, studies are compared within the column that splits them most finely, and `unit` names it.

    Returns:
        For each factor and column: the `effect` in standard deviations of the factor, the `contrast` that it belongs
        to, and whether it is `of` the "scores", the "mean" or the "strength". The `p_value` is of an F test with `dof`
        degrees of freedom among each `unit`. The `q_value` is Benjamini and Hochberg's false discovery rate over the
        whole table. Where nothing is replicated, `dof` is 0 and both are 1.

    Example:
        >>> sites = pd.DataFrame({"country": ["Italy", "Italy", "Peru", "Peru"]}, index=data.names)
        >>> bifax.associate(idata, data, sites).loc[("shared_1", "country"), ["contrast", "unit", "dof"]].tolist()
        ['Peru - Italy', 'study', np.int64(2)]
    """
    fit = view_of(idata, needs="density")
    if not fit.factors():
        raise InputError("This fit keeps no factor to test.")
    rows = match_rows(fit, data, design=True)
    table = match_metadata(metadata, rows.data)
    tested = list(table)
    if block is not None:
        block = tidy(block)
        if block not in table:
            raise InputError(f"block={block!r} must be one of the metadata's columns that vary: {listing(tested)}.")
    elif rows.data.cluster is not None:
        block = rows.data.role_columns["cluster"]
        table[block] = pd.Categorical(rows.data.cluster)
    removed = [name for name in tested if name in fit.settings.encoding]
    if removed:
        warn(f"The fit has already removed the effect of {plural('covariate', removed)}.", BifaxWarning)

    labels = rows.data.labels
    of_studies = [name for name in table if _is_constant_within(table[name], labels)]
    studies = table[of_studies].groupby(labels).first().set_axis(list(rows.data.names))
    found = list(_among_studies(fit, studies, [name for name in tested if name in of_studies], block))
    if set(tested) - set(of_studies):
        found += _among_rows(fit, rows, table, [name for name in tested if name not in of_studies], block)
    return _as_table(found, fit.factors(), tested)

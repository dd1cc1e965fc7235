"""From `Studies` and a likelihood to what a model sees."""

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from bifax.data.covariates import encode
from bifax.data.findings import as_message
from bifax.data.margins import Margin, working_values
from bifax.data.prepare import Prepared, prepare
from bifax.data.records import MEAN_SCALE, Records, effective_weights
from bifax.data.screening import Screened, screen, standing_in
from bifax.data.studies import FOR_PROGRAM, Studies
from bifax.errors import BifaxWarning, DataWarning, warn
from bifax.models.likelihoods import Gaussian, LikelihoodChoice, StudentT, by_variable, warn_of_stand_ins

#: Working values are blurred by this share of their spread, so that ties cannot make two variables the same.
BLUR = 0.01


class Seen(NamedTuple):
    """Studies whose values are Gaussian or stand in for latent ones, and the same prepared, with any records."""

    working: Studies
    prepared: Prepared


def _working(screened: Screened, margins: tuple[Margin, ...], exposure: np.ndarray) -> Studies:
    data, rng = screened.data, np.random.default_rng(0)
    columns = [working_values(*pair, data.labels, exposure) for pair in zip(margins, data.values.T, strict=True)]
    values, latent = np.stack(columns, 1), np.array([margin.kind != "gaussian" for margin in margins])
    values += BLUR * latent * np.nanstd(values, 0) * rng.standard_normal(values.shape)
    return standing_in(screened, values)


def _with_records(data: Studies, likelihood: LikelihoodChoice, scale: bool, regress: bool) -> Seen:
    data.require_rows("A likelihood other than the Gaussian")
    chosen = by_variable(likelihood, data)
    screened = screen(data, frozenset(name for name, one in chosen.items() if not isinstance(one, Gaussian | StudentT)))
    rows, weights = screened.data, effective_weights(screened.data)
    margins = tuple(chosen[name].margin(rows, p, weights) for p, name in enumerate(rows.variables))
    warn_of_stand_ins(chosen, rows, margins)
    exposure = np.ones(len(weights)) if rows.exposure is None else rows.exposure
    working = _working(screened, margins, exposure)
    prepared = prepare(working, scale, regress)

    means = prepared.means + prepared.design_means @ prepared.effects
    origin, scales = np.average(means, 0, prepared.sizes), prepared.scales
    centres, start = (means - origin) / scales, (working.values - origin) / scales
    design = (encode(rows.covariates, rows.encoding) - prepared.design_means[rows.labels]) / prepared.design_scales
    df: float | Literal["learned"] | None = (likelihood.df or "learned") if isinstance(likelihood, StudentT) else None
    spread, start = MEAN_SCALE * np.nanstd(start, 0), np.where(np.isnan(start), centres[rows.labels], start)
    records = Records(
        margins, df, rows.values, rows.labels, weights, exposure, design, origin, scales, centres, spread, start
    )
    low, high = records.intervals()
    return Seen(working, replace(prepared, records=replace(records, start=np.where(low == high, low, start))))


def seen_by(data: Studies, likelihood: LikelihoodChoice, scale: bool = True, regress: bool = True) -> Seen:
    """Prepare the studies for a model with this likelihood. It is worked out once for each."""
    if not isinstance(data, Studies):
        screen(data)  # which says what it takes
    given = list(likelihood.values()) if isinstance(likelihood, dict) else [likelihood]
    if all(isinstance(one, Gaussian) for one in given) and data.weights is None:
        by_variable(likelihood, data)
        seen = Seen(data, prepare(data, scale, regress))
    else:
        if (key := (likelihood, scale, regress)) not in data._prepared:
            data._prepared[key] = _with_records(data, likelihood, scale, regress)
        seen = data._prepared[key]
    if data.exposure is not None and not (seen.prepared.records and seen.prepared.records.columns("counts").size):
        warn("The exposure has no effect, because no variable has the likelihood Counts.", BifaxWarning)
    return seen


def prepare_for_program(
    data: Studies | Prepared, likelihood: LikelihoodChoice | None = None, regress: bool = True
) -> Prepared:
    """What a program sees. One that is run without `fit` has not yet warned of what is set aside."""
    if isinstance(data, Prepared):
        return data
    if isinstance(data, Studies) and FOR_PROGRAM in data._prepared:
        return data._prepared[FOR_PROGRAM]
    working, prepared = seen_by(data, likelihood or Gaussian(), regress=regress)
    if findings := screen(working).findings:
        warn(as_message(findings), DataWarning)
    if (key := ("for a program", likelihood, regress)) not in data._prepared:
        data._prepared[key] = replace(prepared, studies=screen(working).data)
    return data._prepared[key]

from functools import cache

import numpy as np
import pandas as pd
import pytest
from conftest import example, fit, fitted, with_values
from scipy.special import expit

import bifax
from benchmarks.outcomes import LOADINGS

pytestmark = pytest.mark.xdist_group("stack")
ROWS = 12_000


@cache
def cohort():
    """So many rows that a bias of a fifth is several standard errors. Age goes with the weak factor."""
    rng = np.random.default_rng(0)
    scores, age = rng.normal(size=(ROWS, 2)), rng.normal(size=ROWS)
    scores[:, 1] = 0.6 * age + 0.8 * scores[:, 1]
    rows = scores @ LOADINGS.T + rng.normal(size=(ROWS, 12)) * np.sqrt(1 - (LOADINGS**2).sum(1))
    frame = pd.DataFrame(rows).add_prefix("v").assign(study=np.resize(["a", "b", "c"], ROWS)).rename(index="p{}".format)
    risk = scores @ [-0.3, 0.5] + 0.4 * age + (frame["study"] == "b")
    idata = fit(bifax.StackFA(3), bifax.Studies.from_frame(frame, "study"))
    frame = frame.assign(age=age, y=risk + rng.normal(size=ROWS), ill=rng.random(ROWS) < expit(risk))
    time = rng.exponential(np.exp(-risk))
    return idata, frame.assign(time=time.clip(max=0.3), died=time < 0.3), scores


@pytest.mark.parametrize("outcome, event, rows", [("y", None, ROWS), ("ill", None, ROWS), ("time", "died", 750)])
def test_effects_are_not_pulled_towards_zero(outcome, event, rows):
    idata, frame, _ = cohort()
    table = bifax.regress(idata, frame[:rows], outcome, ["age"], event=event, level=0.999)
    assert list(table) == ["estimate", "lower", "upper"] and table.attrs["rows"] == rows
    assert ((table["lower"] < [-0.3, 0.5]) & (table["upper"] > [-0.3, 0.5])).all()
    assert (table["upper"] - table["lower"]).max() < 0.28 * (ROWS / rows) ** 0.5
    if outcome == "y":
        plain = np.c_[bifax.scores(idata, frame, "bartlett"), frame["age"], pd.get_dummies(frame["study"])]
        assert np.linalg.lstsq(plain.astype(float), frame["y"])[0][1] < table["lower"].iloc[1]


def test_intervals_of_scores_cover_the_true_ones():
    idata, frame, scores = cohort()
    rng, values = np.random.default_rng(1), frame.iloc[:3000, :12]
    gappy = values.mask(rng.random(values.shape) < 0.3).assign(study=frame["study"])
    for rows in (frame[:3000], gappy):
        lower, upper = bifax.scores_interval(idata, rows, level=0.9)
        covered = ((lower < scores[:3000]) & (upper > scores[:3000])).mean()
        np.testing.assert_allclose(covered, 0.9, atol=4 * (0.09 / 3000) ** 0.5)


def test_every_model_has_intervals_and_effects(name):
    idata, data = fitted(name), example().data
    data = with_values(data, np.where(np.eye(*data.values.shape, dtype=bool), np.nan, data.values))
    scores, (lower, upper) = bifax.scores(idata, data), bifax.scores_interval(idata, data)
    assert ((lower <= scores) & (scores <= upper)).all(axis=None)
    assert ((upper > lower).to_numpy() == bifax.sharing(idata).to_numpy()[data.labels]).all()
    table = bifax.regress(idata, data, scores.iloc[:, 0].to_numpy() + np.random.default_rng(0).normal(0, 0.1, 360))
    assert abs(table["estimate"].iloc[0] - 1) < 0.2 and list(table.index) == list(scores)


def test_outcomes_are_matched_by_name_and_bad_ones_are_named():
    idata, frame, _ = cohort()
    frame = frame[:300]
    data = bifax.Studies.from_frame(frame, "study", variables=list(frame.columns[:12]))
    plain = bifax.regress(idata, data, frame["y"].to_numpy())
    for same in (frame["y"][::-1], dict(list(frame["y"].groupby(frame["study"])))):
        pd.testing.assert_frame_equal(bifax.regress(idata, data, same), plain)
    with pytest.warns(bifax.DataWarning, match="2 of the 300 rows"):
        assert bifax.regress(idata, data, frame["y"].mask(np.arange(300) < 2)).attrs["rows"] == 298
    for outcome, message in [
        (frame["y"].rename({"p7": "p07"}), "no row 'p7'"),
        (frame["y"].to_numpy()[1:], "299 rows"),
        (frame["study"], "Give numbers"),
        (1 + frame["ill"], "must hold 0 and 1"),
        (np.ones(300), "does not vary"),
    ]:
        with pytest.raises(bifax.InputError, match=message):
            bifax.regress(idata, data, outcome)
    with pytest.raises(bifax.InputError, match="perfectly"):
        bifax.regress(idata, data, frame["age"] > 0, frame[["age"]])

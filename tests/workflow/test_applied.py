"""Limits by row, covariates with gaps, effects by study, and the commands that start from a saved fit."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from conftest import fit

import bifax
from benchmarks import trials
from bifax import InputError
from bifax.cli import main
from bifax.likelihoods import Censored

pytestmark = pytest.mark.xdist_group("applied")
VARIABLES = ["v1", "v2", "v3", "v4", "v5"]
MODEL = bifax.StackFA(1)


@cache
def cohort():
    """One factor with loadings of 0.7. Age adds to the first three variables, and the factor to the outcome in b."""
    rng = np.random.default_rng(0)
    scores, age = rng.normal(size=(2, 3000))
    values = trials._rows(rng, scores[:, None], trials.simple_structure(1, 5))
    frame = pd.DataFrame(values, columns=VARIABLES).assign(study=np.repeat(["a", "b", "c"], 1000), age=age)
    limit = rng.choice([-1.0, 0.0, 0.8], 3000)
    outcome = 0.6 * scores * (frame["study"] == "b") + rng.normal(size=3000)
    return frame.assign(limit=limit, outcome=outcome)


def read(frame, covariates=None):
    return bifax.Studies.from_frame(frame, "study", covariates, variables=VARIABLES)


def test_limits_by_row_recover_what_their_stand_ins_distort():
    frame = cohort().assign(v1=lambda rows: rows["v1"].where(rows["v1"] > rows["limit"], rows["limit"] - 0.35))
    data = read(frame).with_limits(lower={"v1": frame["limit"].sample(frac=1, random_state=0)})
    idata = fit(MODEL.changed(likelihood={"v1": Censored()}), data)
    assert bifax.loadings(idata).loc["v1"].item() == pytest.approx(0.7, abs=0.06)
    np.testing.assert_allclose(idata.constant_data["means"][:, 0], 0, atol=0.12)
    assert bifax.loadings(fit(MODEL, read(frame))).loc["v1"].item() < 0.5
    assert bifax.fit_indices(idata, data).loc["all", "rmsea"] < 0.03
    with pytest.warns(bifax.DataWarning, match="these rows have none"):
        bifax.scores(idata, frame)
    with pytest.warns(bifax.BifaxWarning, match="limits of variable 'v1' have no effect"):
        fit(MODEL, data)


def test_limits_follow_their_rows_and_their_logarithms():
    frame = cohort().assign(v1=np.exp(cohort()["v1"]))
    data = read(frame).with_limits(lower={"v1": np.exp(frame["limit"]).where(frame.index > 0)})
    limits = bifax.log_transform(data.take(np.array([0, 5, 9])), variables=["v1"]).limits
    np.testing.assert_allclose(limits["lower", "v1"], [-np.inf, *frame["limit"][[5, 9]]], atol=1e-12)
    for given, cause in [({"lead": frame["limit"]}, "names the variable 'lead'"), ({"v1": [1, 2]}, "have 2 values")]:
        with pytest.raises(InputError, match=cause):
            data.with_limits(lower=given)


def test_gaps_in_covariates_lose_no_row_and_make_no_factor():
    frame = cohort().copy()
    rng = np.random.default_rng(1)
    frame["sex"] = rng.choice(["f", "m"], 3000)
    frame[VARIABLES[:3]] += 1.5 * frame[["age"]].to_numpy()
    frame["v5"] += frame["sex"] == "m"
    frame["age"] = frame["age"].mask(rng.random(3000) < 0.5 * (frame["v1"] > 0))
    frame["sex"] = frame["sex"].mask(rng.random(3000) < 0.1)
    data = read(frame, ["age", "sex"])
    with pytest.warns(bifax.DataWarning, match="'age' lacks"):
        idata = bifax.fit(bifax.StackFA(3), data, progress=False)
    assert idata.constant_data["sizes"].sum() == 3000 and data.covariates["age"].isna().any()
    np.testing.assert_allclose(bifax.loadings(idata), np.full((5, 1), 0.7), atol=0.08)
    np.testing.assert_allclose(bifax.effects(idata)["age"], [1.5] * 3 + [0] * 2, atol=0.08)
    with pytest.warns(bifax.DataWarning, match="covariates were drawn.*'age' lacks"):
        assert np.isfinite(bifax.scores(idata, frame)).all(axis=None)
    with pytest.raises(InputError, match="too few to learn"):
        bifax.scores(idata, frame[frame["age"].isna()])


def test_effects_by_study_and_their_test():
    frame = cohort()
    idata = fit(MODEL, read(frame))
    table = bifax.regress(idata, frame, "outcome", by_study=True).loc["shared_1"]
    np.testing.assert_allclose(table["estimate"], [0, 0.6, 0], atol=0.12)
    assert (table["heterogeneity_p_value"] < 1e-10).all()
    rng = np.random.default_rng(2)
    outcomes = (frame[VARIABLES].sum(axis=1) / 10 + rng.normal(size=3000) for _ in range(20))
    found = [bifax.regress(idata, frame, one, by_study=True)["heterogeneity_p_value"].iloc[0] for one in outcomes]
    assert 0.25 < np.mean(found) < 0.75


def test_the_commands_take_new_rows_as_the_fit_took_its_own(tmp_path, capsys):
    frame = cohort().assign(**{name: np.exp(cohort()[name]) for name in (*VARIABLES, "limit")})
    frame["v1"] = frame["v1"].where(frame["v1"] > frame["limit"], frame["limit"] / 2)
    frame.to_csv(tmp_path / "rows.csv", index=False)
    rows, out = str(tmp_path / "rows.csv"), str(tmp_path / "out")
    flags = ["--study", "study", "--variables", *VARIABLES, "--log", "--lower", "v1=limit", "--model", "stack"]
    flags += ["--factor", "burden", *VARIABLES, "--warmup", "150", "--draws", "200", "--no-cache", "--out", out]
    assert main(["fit", rows, *flags]) == 0
    assert pd.read_csv(f"{out}/loadings.csv")["burden"].between(0.62, 0.78).all()
    assert pd.read_csv(f"{out}/factor_means.csv")["fair"].all()
    for name in ("invariance", "reliability", "fit_indices", "residual_correlations"):
        assert len(pd.read_csv(f"{out}/{name}.csv"))

    frame[:50].to_csv(tmp_path / "new.csv", index=False)
    assert main(["score", out, str(tmp_path / "new.csv"), "--out", str(tmp_path / "scores.csv")]) == 0
    expected = pd.read_csv(f"{out}/scores.csv")["burden"][:50]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "scores.csv")["burden"], expected, atol=0.01)

    effects = str(tmp_path / "effects.csv")
    assert main(["regress", out, rows, "--outcome", "outcome", "--adjust", "age", "--by-study", "--out", effects]) == 0
    np.testing.assert_allclose(pd.read_csv(effects)["estimate"], [0, 0.6, 0], atol=0.12)
    capsys.readouterr()
    assert main(["score", out, rows, "--out", rows]) == 1 and "or an input" in capsys.readouterr().err

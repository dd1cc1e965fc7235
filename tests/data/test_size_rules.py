import numpy as np
import pytest
from conftest import example, fitted, prepare, settings

import bifax
from bifax.data import size_rules
from bifax.inference.samplers import sufa

RAMPS = {
    "mgps_rate": lambda variables: size_rules.mgps_rate(variables, 1.0),
    "subspace_scale": lambda variables: size_rules.subspace_scale(variables, 9),
    "sufa_sweeps": size_rules.sufa_sweeps,
    "tetris_sweeps": size_rules.tetris_sweeps,
}


@pytest.mark.parametrize("rule", RAMPS)
def test_one_more_variable_changes_no_number_by_much(rule):
    values = np.array([RAMPS[rule](variables) for variables in range(2, 600)])
    assert values[-1] < values[0] / 2 and (values[1:] / values[:-1]).min() > 0.93


def test_a_first_layout_checkpoint_gets_the_values_that_it_began_with():
    with size_rules.record_rules(abrupt=True):
        assert [rule(200) for rule in RAMPS.values()] == [1, 1, 2500, 1000]
        assert [rule(501) for rule in RAMPS.values()] == [0.01, 1 / 3, 1000, 400]


def test_only_the_rules_that_decide_something_are_recorded():
    data = prepare(bifax.Studies.from_arrays(list(np.random.default_rng(0).normal(size=(2, 9, 250)))))
    with size_rules.record_rules():
        sufa.build(bifax.SUFA(8, 4, subspace_scale=1).resolve(data), data).for_size(data)
        assert size_rules.applied_rules() == {"laplace_rate": "learned", "no_rotation_move": True}


@pytest.mark.xdist_group("bmsfa")
def test_a_fit_stores_them(monkeypatch):
    assert settings(fitted("bmsfa"))["size_rules"] == {}
    monkeypatch.setattr(size_rules, "MOST_VARIABLE_SWEEPS", 12 * 4000)
    idata = bifax.fit(bifax.BMSFA(3, 2), example().data, progress=False)
    assert settings(idata)["size_rules"] == {"most_sweeps": 4000}


def test_factors_that_fade_into_the_noise_get_room_from_the_first_round():
    """Each study has thirty factors of its own, ever weaker, and hardly a direction is common to all."""
    rng = np.random.default_rng(0)
    strengths = np.geomspace(1.0, 0.1, 30)
    loadings = strengths[:, None] * rng.standard_normal((3, 30, 300))
    rows = rng.standard_normal((3, 150, 30)) @ loadings + rng.standard_normal((3, 150, 300))
    data = prepare(bifax.Studies.from_arrays(list(rows)))
    assert data.spectrum.fades and data.spectrum.common < 3 and data.spectrum.counts.min() > 20
    model = bifax.BMSFA().resolve(data)
    assert (model.shared, model.specific) == (20, (4, 4, 4))

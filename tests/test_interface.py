"""The public interface: that of every release still holds, and type checkers see it."""

import importlib.metadata
import inspect
import json
import pkgutil
import subprocess
import sys
from pathlib import Path

import pytest

import bifax
from bifax import cli
from bifax.compat.flags import spell_out
from bifax.inference.samplers import bmsfa
from bifax.inference.steps.state import Sweep

TESTS = Path(__file__).parent
#: Written by commits 7f99f42 and a3afb82, and by version 0.2.0. Never regenerate them: each release adds its own file.
RELEASES = {file.stem: json.loads(file.read_text()) for file in sorted(TESTS.glob("saved/interface*.json"))}
#: The noise rule reported false factors. None now means the rule of the fit, which for a released fit is "noise".
CORRECTED = {"rule positional_or_keyword 'noise'": "rule positional_or_keyword None"}


def described(parameter):
    default = "required" if parameter.default is parameter.empty else repr(parameter.default)
    return f"{parameter.name} {parameter.kind.name.lower()} {default}"


@pytest.mark.parametrize(
    "release, path", [(name, path) for name, one in RELEASES.items() for path in one["signatures"]]
)
def test_every_released_call_still_binds(release, path):
    thing, released = pkgutil.resolve_name(f"bifax.{path}"), RELEASES[release]["signatures"][path]
    if isinstance(thing, type) and issubclass(thing, Exception):
        return
    released = [CORRECTED.get(one, one) for one in released]
    now = list(map(described, inspect.signature(thing).parameters.values()))
    by_position = [one for one in released if " positional" in one]
    assert now[: len(by_position)] == by_position and set(released) <= set(now)
    assert not [one for one in set(now) - set(released) if one.endswith("required")]


@pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)
def test_every_released_name_and_flag_is_still_there(release):
    assert release["MODELS"].items() <= bifax.MODELS.items()
    assert {path.partition(".")[0] for path in release["signatures"]} - {"data"} <= set(bifax.__all__) & set(dir(bifax))
    commands = cli._parser()._subparsers._group_actions[0].choices
    for words, released in release["flags"].items():
        command, flag = words.split()
        action = commands[command]._option_string_actions[flag]
        assert action.nargs == released["nargs"] and action.required <= released["required"]
        assert set(released["choices"] or ()) <= set(action.choices or ())


@pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)
def test_every_abbreviation_of_a_released_flag_still_means_it(release):
    commands = cli._parser()._subparsers._group_actions[0].choices
    for command, flag in map(str.split, release["flags"]):
        for start in (flag[:length] for length in range(3, len(flag))):
            if sum(words.startswith(f"{command} {start}") for words in release["flags"]) == 1:
                spelt = spell_out([command, start, "3"])[1]
                assert [one for one in commands[command]._option_string_actions if one.startswith(spelt)] == [flag] or (
                    spelt == flag
                )
    confirmatory = ["fit", "--factor", "1", "x1", "x2", "--", "--fac"]
    assert spell_out(confirmatory) == confirmatory


def test_the_version_comes_from_one_place():
    assert importlib.metadata.version("bifax") == bifax.__version__
    assert f"## {bifax.__version__}\n" in (TESTS.parent / "CHANGELOG.md").read_text("utf-8")


def test_mypy_sees_every_name_and_signature(tmp_path):
    wrong = [
        "bifax.fitt",
        "bifax.fit(bifax.BMSFA(), data, chians=3)",
        "bifax.fit(bifax.BMSFA(), data, method='gibs')",
        "bifax.compare([bifax.BMSFA()], data, drawz=3)",
        "bifax.refit(idata, data, chains='two')",
        "bifax.BMSFA(shared='six')",
        "bifax.priors.MGPS(dof=3)",
        "bifax.plot.loadngs(idata)",
    ]
    right = [
        "import bifax",
        "data = bifax.simulate(3).data",
        "idata = bifax.fit(bifax.BMSFA(6, [1, 2]), data, chains=3)",
    ]
    right += [f"bifax.{name}" for name in (*bifax.__all__, "MODELS", "__version__")]
    (tmp_path / "user.py").write_text("\n".join(lines := right + wrong))
    printed = subprocess.run(
        [sys.executable, "-m", "mypy", tmp_path / "user.py"], cwd=TESTS.parent, capture_output=True, text=True
    ).stdout
    refused = {lines[int(line.split(":")[1]) - 1] for line in printed.splitlines() if ": error:" in line}
    assert refused == set(wrong)


TAUGHT = {
    "priors": "MGPS DirichletLaplace Horseshoe Normal Pattern SpikeSlab CUSP",
    "likelihoods": "Likelihood Gaussian StudentT Ordinal Censored Rank Counts",
    "plot": "loadings",
    "models.sites": "draw_loadings draw_specific draw_noise",
    "inference.steps.sweep": "rotate draw_priors fill_gaps glide draw_scores draw_loadings draw_noise move_ridges "
    "tune_glide",
    "inference.samplers.gibbs": "Gibbs blocks_of",
    "data.scenarios": "simulate draw_studies sharing_pattern sparse_loadings",
}


@pytest.mark.parametrize("path", TAUGHT)
def test_the_paths_that_released_manuals_teach_still_import(path):
    assert all(callable(pkgutil.resolve_name(f"bifax.{path}:{name}")) for name in TAUGHT[path].split())


def test_released_code_that_uses_renamed_parts_still_runs():
    data = bifax.simulate(3).data
    seen = bifax.BMSFA().seeing(data)
    assert seen.working.variables == seen.prepared.variables == data.variables
    sampler = bmsfa.build(bifax.BMSFA(2, 1).resolve(seen.prepared), seen.prepared)
    assert sampler.suited(seen.prepared) == sampler.for_size(seen.prepared)
    notes = Sweep(sampler.blocks, None, None, False).noting(mine=1).notes
    assert (notes["mine"], "mine" in notes, notes.get("moments", 2)) == (1, True, 2)


def test_the_package_runs_as_a_module():
    assert "compare" in subprocess.check_output([sys.executable, "-m", "bifax", "--help"], text=True)

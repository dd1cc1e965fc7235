"""`align`: make the draws of each factor mean the same thing, as far as the model leaves them free."""

from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bifax.errors import InputError, check_choice
from bifax.postprocess.alignment.blocks import METHODS
from bifax.postprocess.alignment.counting import RULES, Rule, check_level
from bifax.postprocess.alignment.naming import relabel, without_given_names
from bifax.postprocess.alignment.oblique import check_rotatable, make_oblique, make_orthogonal
from bifax.postprocess.alignment.rotate import rotate_factors
from bifax.postprocess.alignment.target import turn_to_target
from bifax.postprocess.evidence.claims import settle_claims
from bifax.postprocess.evidence.table import least_p_value
from bifax.postprocess.fit.container import InferenceData, pack
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.structures.views import view_of


def align_in_place(fit: Fit, method: str | None = None) -> Fit:
    """The view after rotating the draws, and noting in `constant_data` which factors the fit's rule keeps."""
    groups = fit.groups
    groups.pop("replication", None)  # the claims belong to the old rotation
    stale = ["specific_repeats", "specific_copy", "shared_lacked"]
    groups["constant_data"] = groups["constant_data"].drop_vars(stale, errors="ignore")
    fit.reread().align(method)
    return fit.reread()


def undo_alignment(idata: InferenceData) -> InferenceData:
    """A new fit with its draws turned back, in place, to how the chains made them."""
    fit = view_of(idata, needs="draws")
    for name, rotations in fit.groups["alignment"].items():
        inverses = rotations.values.reshape(-1, *rotations.shape[2:]).mT
        rotate_factors(fit, str(name).removesuffix("_rotation"), inverses)
    del fit.groups["alignment"]
    fit = align_in_place(fit.with_settings(alignment="none"))
    return pack(settle_claims(fit).groups)


def _check_counting(fit: Fit, rule: str | None, level: float | None) -> tuple[str, float]:
    """The rule and the level of a new count, if this fit can give it."""
    check_choice("rule", rule, (*RULES, None))
    rule = rule or fit.settings.fitted_rule
    if rule == "evidence" and not fit.is_tested and fit.specific.size:
        raise InputError(
            "This fit holds no test of its factors, so rule='evidence' cannot count them. It needs a new fit of BMSFA, "
            "SUFA, Tetris or GradedFA."
        )
    if level is None:
        return rule, fit.settings.level
    if rule != "evidence" or not fit.is_tested or fit.level_is_fixed:
        raise InputError(
            "align takes a level only for BMSFA, SUFA and GradedFA under rule='evidence'. For Tetris, give it to fit."
        )
    least = least_p_value(fit)
    if check_level(level) < least:
        raise InputError(
            f"This fit has no p-value under {least:.3g}. Give level={level:g} to fit, which then permutes more often."
        )
    return rule, level


def _copy(fit: Fit) -> Fit:
    """A view of a copy whose draws can be rotated in place."""
    groups = {name: group.copy() for name, group in fit.groups.items()}
    posterior = groups["posterior"]
    groups["posterior"] = posterior.copy(data={name: np.array(values, order="C") for name, values in posterior.items()})
    return view_of(groups, needs="loadings")


def _overrule_prior(fit: Fit) -> Fit:
    """The view with its shared factors free to rotate. Sites that belonged to single factors are dropped."""
    lost = [name for name, (block, signed) in fit.settings.turning.items() if block == "shared" and not signed]
    fit.groups["posterior"] = fit.posterior.drop_vars(lost, errors="ignore")
    symmetry = {block: one for block, one in fit.settings.symmetry.items() if block != "shared"}
    fit = relabel(fit.with_settings(symmetry=symmetry, factor_names=None))
    if fit.fits_correlations:
        return view_of(fit.with_settings(structure="blocks").groups, needs="loadings")
    return fit


def align(
    idata: InferenceData,
    method: Literal["procrustes", "spectral", "varimax", "matchalign"] = "procrustes",
    rule: Rule | None = None,
    *,
    level: float | None = None,
    rotation: Literal["varimax", "oblimin"] | None = None,
    target: pd.DataFrame | ArrayLike | InferenceData | None = None,
) -> InferenceData:
    """Return a copy of the fit with its draws aligned, and its factors counted, in another way.

    Args:
        idata: A fit.
        method: "procrustes" rotates each draw towards the varimax rotation of their mean, and "spectral"
            towards its principal axes. "varimax" and "matchalign" rotate each draw by varimax, then match
            its columns: optimally to the mean, or greedily to a pivot draw.
        rule: By default, the one that `fit` used. "noise" keeps the factors that stand above what pure noise gives.
            "evidence" also asks that the studies really differ along a factor that some study lacks. "variance" is the
            paper's rule: eigenvalues above 5% of their block's total. Tetris keeps its sharing matrix under all three.
        level: The chance, under "evidence", of keeping any such factor among studies that do not differ. By
            default, the fit's own.
        rotation: "oblimin" lets the kept shared factors be correlated, which often makes their loadings simpler.
            `factor_correlations` then gives the correlations. "varimax" keeps them uncorrelated.
        target: Loadings in the data's units, variable x factor, or another fit. The kept shared factors are rotated as
            close to those as they go, and take their order. Variables are matched by name, and NaN leaves a loading
            open. `congruence` then says how well each factor matches.

    Factors that a prior identifies are not rotated unless you give `rotation` or `target`. Oblimin is refused for a
    `Pattern`, whose correlations need `StackFA(correlated=True)`. MOM-SS's inclusion
    probabilities belong to its own rotation, so the copy has none.

    Example:
        >>> oblique = bifax.align(idata, rotation="oblimin")
        >>> bifax.loadings(oblique).shape
        (40, 4)
    """
    check_choice("method", method, METHODS)
    check_choice("rotation", rotation, ("varimax", "oblimin", None))
    if rotation and target is not None:
        raise InputError("Give rotation or target, not both.")
    fit = view_of(idata, needs="loadings")
    if rotation == "oblimin":
        check_rotatable(fit)
    new_rule, new_level = _check_counting(fit, rule, level)
    fit = without_given_names(_copy(fit)).for_new_rotation()
    fit = fit.with_settings(alignment=method, orientation=None, rule=new_rule, level=new_level)
    if rotation or target is not None:
        fit = _overrule_prior(fit)

    if not fit.fits_correlations:
        make_orthogonal(fit)
    fit = align_in_place(fit, method)
    if rotation == "oblimin":
        make_oblique(fit)
        fit = fit.with_settings(orientation="oblimin")
    elif target is not None:
        turn_to_target(fit, target)
        fit = fit.with_settings(orientation="target")
    return pack(settle_claims(fit).groups)

"""What else could have made a difference between the studies."""

import pandas as pd

from bifax.errors import listing
from bifax.postprocess.fit.view import Fit
from bifax.postprocess.tables.loadings import all_loadings

#: A factor rests on the variables that hold this share of its squared loadings.
RESTING_SHARE = 0.25
#: So many of those variables are named.
MOST_CAUSES = 3


def on_floors(fit: Fit, loadings: pd.DataFrame) -> list[str]:
    """The factors that rest on variables whose floor or ceiling was fitted as Gaussian."""
    if "floored" not in fit.constants:
        return []
    squares = loadings**2
    shares = squares[fit.constant("floored")].sum() / squares.sum()
    return list(shares.index[shares >= RESTING_SHARE])


def coding_caution(fit: Fit, loadings: pd.Series) -> str:
    """A warning if a factor rests on variables that a study recorded in another way. It is empty if it does not."""
    if "coding" not in fit.constants:
        return ""
    causes = pd.Series(fit.constant("coding"), fit.variables)
    squares = loadings**2
    suspects = squares[causes != ""].sort_values(ascending=False)
    if suspects.sum() < RESTING_SHARE * squares.sum() and suspects.max() < squares.max():
        return ""
    said = "; ".join(f"{name!r} {causes[name]}" for name in suspects.index[:MOST_CAUSES])
    return f"The coding of the data may be the cause of {loadings.name}: {said}."


def cautions(fit: Fit, factors: list[str]) -> str:
    """A warning about any of these factors that rest on floors or on coding. It is empty if none does."""
    if not factors:
        return ""
    loadings = all_loadings(fit)[factors]
    said = [coding_caution(fit, column) for _, column in loadings.items()]
    suspects = on_floors(fit, loadings)
    if suspects:
        said.append(
            f"A floor or a ceiling may be the cause of the difference in {listing(suspects)}: many values of the "
            "variables lie at one, and were fitted as Gaussian. Fit again with the likelihood that bifax.check advises."
        )
    return " ".join(filter(None, said))

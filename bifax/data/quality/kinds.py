"""The kinds of finding that a fit may answer, and the rule that all families share."""

#: The chance that Gaussian data give any finding of one kind.
FALSE_ALARM = 1e-3
#: The kinds of finding that a likelihood can answer.
OUTLYING, TIES, SKEW, HEAVY = "Outlying row", "Ties at a limit", "Strong skew", "Heavy tails"
SCALES = "Different scales"
#: For a variable that shows no other departure: what the records of these likelihoods are, and how that shows.
DISCRETE = {
    "Ordinal": ("Answers on a scale", "it has few distinct values"),
    "Counts": ("Counts", "it holds whole numbers"),
}
#: The kinds that say that a study recorded a variable in another way, and how a sentence names each cause.
OTHER_UNITS, REVERSED, OTHER_CODES = "Other units", "Reverse-scored item", "Other answer codes"
SECOND_LIMIT, OWN_LIMIT = "A second detection limit", "A detection limit that differs by study"
POSSIBLE_CODE = "Possible missing-value code"
CAUSES = {
    POSSIBLE_CODE: "may hold a missing-value code",
    OWN_LIMIT: "has another detection limit",
    SECOND_LIMIT: "seems to have a second detection limit",
    OTHER_UNITS: "seems to be in other units",
    OTHER_CODES: "has other answer codes",
    REVERSED: "seems to be reverse-scored",
}
DERIVED, COMPOSITION = "Sum or mean of other variables", "Parts of a whole"
COMPOSITION_ADVICE = (
    "Such a composition makes negative correlations that pass for factors, and leaving one part out does not undo "
    "that. Fit the log-ratios that bifax.log_ratios(data) gives."
)

"""Which rows of a table of tests the plots and the report call findings."""

import pandas as pd

#: The customary share of findings that may be false.
FALSE_DISCOVERY_RATE = 0.05


def discoveries(table: pd.DataFrame) -> pd.DataFrame:
    """The rows whose q-value is under that rate."""
    return table[table["q_value"] < FALSE_DISCOVERY_RATE]

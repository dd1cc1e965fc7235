"""All findings of this folder. Each names a likely cause, and none changes a value."""

from bifax.data.findings import Finding
from bifax.data.merging.answer_codes import find_other_codes
from bifax.data.merging.distributions import distributions_of
from bifax.data.merging.other_units import find_variables_in_other_units
from bifax.data.merging.piles import find_second_limits
from bifax.data.merging.repeats import find_copies, find_repeated_identifier
from bifax.data.merging.reversals import find_reversed_items
from bifax.data.merging.rounded_means import find_rounded_means
from bifax.data.merging.totals import find_causes_in_totals
from bifax.data.merging.zeros import find_false_zeros
from bifax.data.studies import Studies


def find_merging_faults(data: Studies) -> list[Finding]:
    """Those of screened studies, with their values as they were recorded."""
    if data.summaries:
        return []
    some = data.thinned()
    studies = distributions_of(some)
    return [
        *find_variables_in_other_units(some, studies),
        *find_other_codes(some, studies),
        *find_reversed_items(some),
        *find_second_limits(some, studies),
        *find_rounded_means(some),
        *find_copies(data),
        *find_repeated_identifier(data),
        *find_causes_in_totals(some),
        *find_false_zeros(some),
    ]

"""What a fit may do around and between its runs. A checkpoint of an earlier release brings that release's policy."""

from dataclasses import dataclass
from typing import Any

from bifax.data.examination import Examined
from bifax.data.preparation.prepared import Prepared
from bifax.data.studies import Studies
from bifax.models.base import Model


@dataclass(frozen=True)
class Policy:
    """Today's policy.

    Attributes:
        abrupt_rules: Whether the size rules switch at their limits, with no fading.
        finds_units: Whether a study in other units is standardised by itself.
        asks_model_for_units: Whether that is also done for a model with no test, if it needs common units.
        single_run: Whether the sizes and the length stay as they were first chosen.
        trims: Whether own factors that the test rejects are fitted no further.
        pilots: Whether short runs settle the open sizes first.
        pads: Whether a small problem is padded to a standard shape.
        uses_depth: Whether the depth of raw counts is taken out.
    """

    abrupt_rules: bool = False
    finds_units: bool = True
    asks_model_for_units: bool = True
    single_run: bool = False
    trims: bool = True
    pilots: bool = True
    pads: bool = True
    uses_depth: bool = True

    def examine(self, model: Model, studies: Studies, scale: bool) -> Examined:
        """The studies, in the units in which they were recorded."""
        return model.examine(studies, scale)

    def resolve(self, model: Model, data: Prepared) -> Model:
        """The model with first values of its open sizes."""
        return model.resolve(data)

    def resumed_sizes(self, model: Model) -> Model | None:
        """The resolved model with the sizes at which to go on, if today's rules would not lead to them."""
        return None

    def mismatch(self, manifest: dict[str, Any], model: Model, data: Prepared) -> tuple[list[str], str]:
        """For a manifest without sums: which of the data and the model are not its own, and any advice on that."""
        return [], ""

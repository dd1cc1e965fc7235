"""The policy under which a checkpoint was made."""

from pathlib import Path

from bifax.compat.first_layout import FirstLayout
from bifax.compat.second_layout import SecondLayout
from bifax.inference.runtime.checkpoints import read_manifest
from bifax.workflow.policy import Policy


def policy_for(folder: Path | None) -> Policy:
    """Today's policy, unless the folder holds a checkpoint of an earlier release."""
    manifest = None if folder is None else read_manifest(folder)
    if folder is None or manifest is None:
        return Policy()
    if manifest["layout"] == 1:
        return FirstLayout(uses_depth=False)
    if manifest["layout"] == 2:
        return SecondLayout(folder=folder, uses_depth=False)
    if manifest["layout"] <= 4:
        return Policy(asks_model_for_units=False, pilots=False, pads=False, uses_depth=False)
    return Policy()

"""A shared block, and a block for each study: BMSFA, Stack FA, Ind FA, and any user's program."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool

from bifax.postprocess.alignment.blocks import DEFAULT_METHOD, Counted, align_block
from bifax.postprocess.alignment.counting import Block, NoiseFloor, pooled_floor, split_by_prior
from bifax.postprocess.alignment.rotate import rotate_factors
from bifax.postprocess.evidence.significance import DifferenceTest
from bifax.postprocess.fit.view import Fit


class BlockFit(Fit):
    """Each block is rotated and counted by itself."""

    def _counts_shared(self) -> bool:
        """Whether a shared factor must stand above the noise to be kept."""
        return True

    def shared_blocks(self) -> list[Block]:
        """The blocks of the shared columns."""
        if not self.shared.size:
            return []
        everyone = np.ones(len(self.studies), bool)
        floor = pooled_floor(self, counted=self._counts_shared())
        return split_by_prior(Block(None, everyone, np.arange(self.shared.shape[2]), floor), self.symmetry("shared"))

    def _other_groups(self) -> Iterable[tuple[Bool[np.ndarray, " study"], Bool[np.ndarray, " specific"]]]:
        """Each set of studies that has columns to itself, with those columns."""
        return zip(np.eye(len(self.studies), dtype=bool), self.constant("specific_allowed"), strict=True)

    def _other_floor(self, members: Bool[np.ndarray, " study"]) -> NoiseFloor:
        return pooled_floor(self, members)

    def blocks(self) -> list[Block]:
        blocks = self.shared_blocks()
        for members, columns in self._other_groups():
            if not columns.any():
                continue
            test = None
            if self.is_tested:
                test = DifferenceTest(self.groups["differences"], self.own_noise, members, self.links_columns)
            block = Block(int(members.argmax()), members, np.flatnonzero(columns), self._other_floor(members), test)
            blocks += split_by_prior(block, self.symmetry("specific"))
        return blocks

    def _align_block(self, block: Block, method: str | None) -> Counted:
        draws = self.block(block.study)
        if len(block.columns) < draws.shape[2]:
            draws = draws[..., block.columns]
        return align_block(draws, self, block, method or DEFAULT_METHOD)

    def align(self, method: str | None) -> None:
        count, _, width = self.shared.shape
        studies, own = shape = self.constant("specific_allowed").shape
        shared_rotations = np.tile(np.eye(width), (count, 1, 1))
        own_rotations = np.tile(np.eye(own), (count, studies, 1, 1))
        shared_kept = np.zeros(width, bool)
        kept = np.zeros(shape, bool)
        candidate = np.zeros(shape, bool)
        p_values = np.ones(shape)

        for block in self.blocks():
            at = block.columns
            counted = self._align_block(block, method)
            if block.study is None:
                shared_rotations[:, at[:, None], at] = counted.rotations
                shared_kept[at] = counted.kept
                continue
            for s in np.flatnonzero(block.members).tolist():
                own_rotations[:, s, at[:, None], at] = counted.rotations
                kept[s, at] = counted.kept
                candidate[s, at] = counted.candidate
                p_values[s, at] = counted.p_values
        if width:
            rotate_factors(self, "shared", shared_rotations)
        if own:
            rotate_factors(self, "specific", own_rotations)

        dims = "study", "specific_factor"
        self.constants["shared_kept"] = "shared_factor", shared_kept
        self.constants["specific_kept"] = dims, kept
        if self.is_tested:
            self.constants["specific_candidate"] = dims, candidate
            self.constants["specific_p_value"] = dims, p_values
        if own:
            self.constants["specific_name"] = dims, self.other_names()

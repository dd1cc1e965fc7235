"""The patches of ArviZ, tried on stand-ins for what a later ArviZ may do."""

import sys
from types import SimpleNamespace

import pytest

from bifax.postprocess import arviz_patches


def faulty(ds, sample_dims):
    if "variable" in ds.dims:
        raise ValueError("the name is taken")


def mended(ds, sample_dims):
    pass


def reworked(ds):
    pass


@pytest.mark.parametrize("stack, patched", [(faulty, True), (mended, False), (reworked, False), (None, False)])
def test_arviz_is_patched_only_where_it_has_the_fault(stack, patched, monkeypatch):
    reorg = SimpleNamespace(**{"dataset_to_dataarray": stack} if stack else {})
    monkeypatch.setitem(sys.modules, "arviz_base", SimpleNamespace(reorg=reorg))
    arviz_patches._let_arviz_stack_variable()
    assert (getattr(reorg, "dataset_to_dataarray", None) is not stack) == patched

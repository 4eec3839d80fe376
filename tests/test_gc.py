import gc

import pytest

from sb3_adatd._gc import gc_paused


@pytest.fixture
def nothing_frozen():
    was_frozen = gc.get_freeze_count()
    gc.unfreeze()
    yield
    gc.unfreeze()
    if was_frozen:
        gc.freeze()


def test_what_was_made_in_a_pause_is_old_and_can_still_be_collected(nothing_frozen):
    with gc_paused():
        made = []
    assert gc.isenabled()
    assert any(one is made for one in gc.get_objects(generation=2))


def test_what_the_program_has_frozen_stays_frozen(nothing_frozen):
    frozen = []
    gc.freeze()
    with gc_paused():
        made = []
    collectable = {id(one) for one in gc.get_objects()}
    assert id(made) in collectable
    assert id(frozen) not in collectable

from itertools import product

import pytest

from tracker.acquisition.states import TRANSITIONS, Reason, State, route
from tracker.acquisition.symptoms import causes_first
from tracker.config.schema import Config
from tracker.service.status import Status


def test_any_change_of_state_is_told_in_transitions_of_the_table():
    for before, after, cause in product(State, State, [None, *Reason]):
        state, steps = before, route(before, after, cause)
        for reason, following in steps:
            assert state in TRANSITIONS[reason][0]
            assert (state := following) == TRANSITIONS[reason][1]
        assert state == after
        assert len(steps) <= 3


@pytest.mark.parametrize("cause", [reason for reason in Reason if reason != Reason.RECENTRED])  # which changes no state
def test_a_cause_is_named_where_it_fits(cause):
    sources, target = TRANSITIONS[cause]
    assert [route(source, target, cause) for source in sources] == [[(cause, target)]] * len(sources)


def test_a_cause_comes_before_what_it_brings_with_it():
    assert causes_first(["metrology_offset", "line_not_moving"])[0] == "line_not_moving"
    assert causes_first(["fringe_not_found", "bad_channel", "misfit", "modulator_stopped"])[0] == "modulator_stopped"
    assert causes_first(["misfit", "sample_order"])[0] == "sample_order"


def test_the_status_lists_its_warnings_and_advice_in_that_order():
    status = Status(Config())
    status.average_warnings = {"bad_channel": "", "misfit": "", "modulator_stopped": ""}
    summary = status.summary()
    assert summary["warnings"] == ["modulator_stopped", "bad_channel", "misfit"]
    assert [advice.split(":")[0] for advice in summary["advice"]] == summary["warnings"]

"""A monitor's `labels`."""

import pytest

from indep_agent.errors import InputError
from tests.support.estimates import hourly_topology


def test_labels_are_text_and_leave_the_stored_state_alone():
    plain, labelled = hourly_topology(m={}), hourly_topology(m={"labels": {"tier": 1, "team": "pay"}})
    assert labelled.monitors["m"].labels == (("team", "pay"), ("tier", "1"))
    assert labelled.fingerprint("m") == plain.fingerprint("m")


@pytest.mark.parametrize("labels", ["pay", ["team"], {"team": None}, {"team": ["a"]}, {"team": "a\nb"}])
def test_labels_that_are_no_mapping_of_text_are_refused(labels):
    with pytest.raises(InputError, match=r"monitors\.m\.labels"):
        hourly_topology(m={"labels": labels})

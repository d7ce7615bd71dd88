import pytest

from indep_agent.errors import InputError
from tests.support.monitors import monitor


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"estimator": "l2", "alerts": {"pattern": True}}, "alerts.pattern: the l2 estimator"),
        ({"estimator": "product", "alerts": {"strength": 0.2}}, "cannot raise alerts"),
        ({"estimator": "tournament", "alerts": {"threshold": {"max": 0.2}}}, "no noise floor"),
        ({"window": None, "alerts": {"pattern": 0.1}}, "alerts.pattern needs a 'window'"),
        ({"window": None, "alerts": {"reference": "previous"}}, "alerts.reference needs a 'window'"),
        ({"window": None, "alerts": {"for": "5m"}}, "number of estimates"),
        ({"alerts": {"pattern": 5}}, "between 0 and 1"),
        ({"alerts": {"pattern": 0}}, "between 0 and 1"),
        ({"alerts": {"patern": False}}, "Did you mean 'pattern'"),
        ({"alerts": {"for": "soon"}}, "not a duration"),
        ({"alerts": {"for": -1}}, "number of windows"),
        ({"alerts": {"threshold": 0.3}}, "min, max"),
        ({"alerts": {"threshold": {}}}, "'min', 'max' or both"),
        ({"alerts": {"threshold": {"min": 0.4, "max": 0.3}}}, "less than 'max'"),
        ({"alerts": {"threshold": {"max": 0.1, "margin": 0.2}}}, "could never resolve"),
        ({"alerts": {"reference": "previus"}}, "Did you mean 'previous'"),
        ({"alerts": {"reference": "period"}}, "say how long"),
        ({"alerts": {"reference": {"period": "1d", "trailing": "1d"}}}, "only one"),
        ({"alerts": {"reference": {"trailing": "5m"}}}, "at least as long as the window"),
        ({"alerts": {"reference": {"period": "90m"}}}, "whole multiple"),
        ({"alerts": {"reference": {"period": "365d"}}}, "would keep 8,760 windows"),
        ({"alerts": {"reference": {"pinned": "yesterday"}}}, "not a time"),
        ({"alerts": {"reference": "pinned", "accept_after": "1d"}}, "never moves"),
        ({"alerts": {"accept_after": 3}}, "not a duration"),
    ],
)
def test_an_alert_that_cannot_work_is_refused_with_its_cause(settings, cause):
    with pytest.raises(InputError) as refusal:
        monitor(**{"window": "1h", **settings})
    assert cause in str(refusal.value)


@pytest.mark.parametrize("alerts", [{}, True, False, "off", {"pattern": "off"}])
@pytest.mark.parametrize("settings", [{"estimator": "l2"}, {"window": None}])
def test_alerts_that_were_not_asked_for_are_no_mistake(settings, alerts):
    assert monitor(**{"window": "1h", **settings}, alerts=alerts).alerts.threshold is None

"""What the page shows of a monitor with `given` and `unit`."""

from playwright.sync_api import expect

from indep_agent.monitoring.record import Rate, Stratum
from tests.support.estimates import estimate, hourly_topology

SCRIPT = "<script>alert(1)</script>"


def test_the_page_lists_the_rates_and_the_strata(page, open_live):
    rate = Rate(
        stratum=None, column="b", value="1", among={"a": SCRIPT}, count=300, rate=0.49, other_rate=0.8
    )
    stratum = Stratum(value=None, count=10_000, distance=0.018, noise_floor=0.001)
    record = estimate(
        "m", 0, given="label", rates=(rate,), strata=(stratum,), unit="user", effective_count=90
    )
    open_live(hourly_topology(m={"given": "label", "unit": "user"}), [record])
    expect(page.locator("#rates td")).to_have_text(
        ["(missing)", f"a = {SCRIPT}", "b = 1", "300", "49.0%", "80.0%"]
    )
    expect(page.locator("#strata td")).to_have_text(["(missing)", "10,000", "0.018", "0.001"])
    expect(page.locator("#adjusted")).to_contain_text("within each value of label")
    expect(page.locator("#adjusted")).to_contain_text("worth about 90")

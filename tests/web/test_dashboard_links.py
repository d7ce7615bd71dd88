"""The overview dashboard's link to one monitor."""

from urllib.parse import parse_qs

from tests.deploy.dashboards import DASHBOARDS


def test_a_row_opens_its_own_segment():
    (table,) = (panel for panel in DASHBOARDS["overview"]["panels"] if panel["title"] == "Monitors")
    properties = (each for override in table["fieldConfig"]["overrides"] for each in override["properties"])
    ((link,),) = (each["value"] for each in properties if each["id"] == "links")
    path, _, query = link["url"].partition("?")
    column = table["transformations"][-1]["options"]["renameByName"]["segment"]
    assert path == f"/d/{DASHBOARDS['monitor']['uid']}"
    assert parse_qs(query)["var-segment"] == [f"${{__data.fields.{column}:percentencode}}"]

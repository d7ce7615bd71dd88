"""One entry of the setting `notify`."""

from typing import Any

from pydantic import SecretStr

from indep_agent.schema import Labels, Section


class NotifyEntry(Section):
    """A URL to tell of incidents. With `match`, only of those on a monitor that has all of these labels."""

    url: SecretStr
    match: Labels = ()

    @classmethod
    def from_shorthand(cls, written: Any) -> Any:
        return {"url": written} if isinstance(written, str | SecretStr) else written

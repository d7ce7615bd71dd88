"""Tables in files, as people save them, read in pieces.

Read `source` (what every table offers), then `opening` (which reader a file gets). `columns` and `documents`
are the two families of readers, whose members are in `text` and `typed`. Both hand their rows to the same
`FieldExtractor` as a topic's. `directory` finds the parts of a table, and `joined` reads several files as
one. `time_columns` settles how a file writes its times, `json_writer` makes rows into records for a topic,
and `options` holds the user's flags.
"""

from indep_agent.records.files.opening import open_table
from indep_agent.records.files.options import FileOptions
from indep_agent.records.files.source import TableSource

__all__ = ["FileOptions", "TableSource", "open_table"]

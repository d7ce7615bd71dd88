"""Change streams: Debezium's events as rows that are added and taken away. The rest of `records` sees only
rows with a sign, and carries each batch's `Changes` along without looking into them.

| Module | Job |
|---|---|
| `events` | `Changes`: what the events say of themselves, beside their rows |
| `debezium`, `debezium_json` | Events into rows; the quick way to parse them from JSON |
| `flattened` | Events that a connector has flattened into plain rows |
| `blanks`, `log_positions` | Old rows that lack their values; an event's place in the database's log |
| `repeats`, `progress` | Which events have come before; what is remembered of each table to tell that |
| `counting` | What all this means for one monitor: its signs, and the flaws in its counts |
"""

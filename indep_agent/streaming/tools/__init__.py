"""Kafka helpers for the commands and the page, each of which stands alone.

`broker` is the embedded broker, `produce` fills a source topic, `reset` clears a topology, and `tail`
follows what the workers publish. `incidents`, `examples`, `accept` and `silence` are for the person on call,
and share `access`.
"""

"""Kafka helpers for the commands and the page, each of which stands alone.

`broker` is the embedded broker, `produce` fills a source topic, `reset` clears a topology, `accept` ends
an alert whose change was meant, and `tail` follows what the workers publish.
"""

"""Avro, Protobuf and JSON Schema records in the Schema Registry's wire format.

Read `reader` (a record to its schema's decoder), then `client` (the registry, and its outages), then `avro`
and `protobuf`.
"""

from indep_agent.records.registry.reader import RegistryReader

__all__ = ["RegistryReader"]

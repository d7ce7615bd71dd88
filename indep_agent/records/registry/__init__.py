"""Avro, Protobuf and JSON Schema records, whose schemas come from a Schema Registry or a file.

Read `reader` (a record to its schema's reader), then `client` (the registry, and its outages), then `avro`
with its logical `avro_types`, and `protobuf`, which has `proto_text` compile its schemas. `schema_file` does
without a registry. `columnar` reads many records at once.
"""

from indep_agent.records.registry.reader import RegistryDecoder

__all__ = ["RegistryDecoder"]

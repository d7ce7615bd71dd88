"""The decoders of the formats that need no schema, and the parts of Kafka's conventions around them.

`json_decoder` reads JSON, and `delimited` one CSV line a message. `connect` takes the payload out of Kafka
Connect's envelope, and `logical_types` makes plain values of those that Connect writes in code. `schema_ids`
says how a record names a schema, for the decoders in `registry`.
"""

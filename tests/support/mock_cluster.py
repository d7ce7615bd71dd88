"""librdkafka's mock cluster on loopback, for errors that Apache Kafka cannot be made to answer with."""

import ctypes
from contextlib import contextmanager
from types import SimpleNamespace

from confluent_kafka import cimpl

PRODUCE = 0


@contextmanager
def mock_cluster():
    """Gives its `address`, and `fail(request, *codes)`, which sets the answers to the next such requests."""
    library = ctypes.CDLL(cimpl.__file__)

    def call(name, *arguments, returns=ctypes.c_void_p):
        function = getattr(library, f"rd_kafka_{name}")
        function.restype = returns
        return function(*arguments)

    config = ctypes.c_void_p(call("conf_new"))
    call("conf_set", config, b"log_level", b"0", None, ctypes.c_size_t(0))
    client = ctypes.c_void_p(call("new", 0, config, ctypes.create_string_buffer(512), ctypes.c_size_t(512)))
    cluster = ctypes.c_void_p(call("mock_cluster_new", client, 1))

    def fail(request, *codes):
        errors = (ctypes.c_int * len(codes))(*codes)
        call("mock_push_request_errors_array", cluster, request, ctypes.c_size_t(len(codes)), errors)

    try:
        address = call("mock_cluster_bootstraps", cluster, returns=ctypes.c_char_p).decode()
        yield SimpleNamespace(address=address, fail=fail)
    finally:
        call("mock_cluster_destroy", cluster)
        call("destroy", client)

"""Defines the few messages of deq's BlackBoxDecoder service that we use."""

from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

SERVICE = "/deq.decoder.blackbox_decoder.BlackBoxDecoder"

# Each message's fields, from number 1: a name, a type, and whether it repeats.
_FIELDS = {
    "Hyperedge": [("vertices", "uint64", True), ("probability", "double", False)],
    "Hypergraph": [("vertex_count", "uint64", False), ("hyperedges", "Hyperedge", True)],
    "Loaded": [("number", "uint64", False)],
    "Bits": [("size", "uint64", False), ("data", "bytes", False)],  # the most significant first
    "Problem": [("hypergraph", "uint64", False), ("syndrome", "Bits", False)],
    "Correction": [("hyperedges", "uint64", True)],
}


def _classes() -> dict[str, Any]:
    file = descriptor_pb2.FileDescriptorProto(name="deq.proto", syntax="proto3")
    kinds = descriptor_pb2.FieldDescriptorProto
    for name, fields in _FIELDS.items():
        message = file.message_type.add(name=name)
        for number, (key, kind, repeats) in enumerate(fields, 1):
            label = kinds.LABEL_REPEATED if repeats else kinds.LABEL_OPTIONAL
            field = message.field.add(name=key, number=number, label=label)
            if kind in _FIELDS:
                field.type, field.type_name = kinds.TYPE_MESSAGE, f".{kind}"
            else:
                field.type = getattr(kinds, f"TYPE_{kind.upper()}")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return {n: message_factory.GetMessageClass(pool.FindMessageTypeByName(n)) for n in _FIELDS}


MESSAGES = _classes()

"""The appliance's protobuf messages, and which of its types carries each of ours."""

from enum import IntEnum
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

from gapless_archive.model.kinds import ARRAY_OF
from gapless_common.metadata import Metadata
from gapless_common.samples import ValueType


class Element(IntEnum):
    """A payload type is one of these for a scalar, and WAVEFORM more for an array."""

    STRING = 0
    SHORT = 1
    FLOAT = 2
    ENUM = 3
    BYTE = 4
    INT = 5
    DOUBLE = 6


WAVEFORM = len(Element)

# What Channel Access delivers for each.
VALUE_TYPES = {
    Element.STRING: ValueType.STRING,
    Element.SHORT: ValueType.INT16,
    Element.FLOAT: ValueType.FLOAT32,
    Element.ENUM: ValueType.ENUM,
    Element.BYTE: ValueType.UINT8,
    Element.INT: ValueType.INT32,
    Element.DOUBLE: ValueType.FLOAT64,
}
_ELEMENTS = {type_: element for element, type_ in VALUE_TYPES.items()} | {
    ValueType.BOOL: Element.ENUM,
    ValueType.INT8: Element.BYTE,
    ValueType.UINT16: Element.INT,
    # The appliance has no wider integer.
    ValueType.UINT32: Element.DOUBLE,
    ValueType.INT64: Element.DOUBLE,
    ValueType.UINT64: Element.DOUBLE,
}
# By kind, as in gapless_archive.model.kinds.
PAYLOAD_TYPES: dict[int, int] = (
    {int(type_): int(element) for type_, element in _ELEMENTS.items()}
    | {ARRAY_OF + type_: WAVEFORM + element for type_, element in _ELEMENTS.items()}
    | {int(ValueType.BYTES): WAVEFORM + Element.BYTE, int(ValueType.STRUCTURE): int(Element.STRING)}
)

HEADERS = {
    "EGU": "units",
    "DESC": "description",
    "LOPR": "display_low",
    "HOPR": "display_high",
    "DRVL": "control_low",
    "DRVH": "control_high",
    "LOW": "warning_low",
    "HIGH": "warning_high",
    "LOLO": "alarm_low",
    "HIHI": "alarm_high",
    "NELM": "elements",
    "PREC": "precision",
}


def headers_of(metadata: Metadata) -> dict[str, str]:
    """PREC is always there, as in the appliance, and last: clients strip white space from the end of a chunk."""
    labels = {f"ENUM_{index}": label for index, label in enumerate(metadata.labels)}
    values = {header: getattr(metadata, field) for header, field in HEADERS.items()}
    known = {header: str(value) for header, value in values.items() if value not in (None, "")}
    return labels | known | {"PREC": known.get("PREC", "0")}


def _define() -> tuple[Any, list[Any]]:
    field = descriptor_pb2.FieldDescriptorProto
    file = descriptor_pb2.FileDescriptorProto(name="appliance.proto")

    def message(name: str, *fields: tuple[int, str, str]) -> None:
        described = file.message_type.add(name=name)
        for number, field_name, declared in fields:
            label, _, type_ = declared.rpartition(" ")
            added = described.field.add(name=field_name, number=number)
            added.label = field.Label.Value(f"LABEL_{label.upper()}")
            if type_ == "Pair":
                added.type, added.type_name = field.TYPE_MESSAGE, ".Pair"
            else:
                added.type = field.Type.Value(f"TYPE_{type_.upper()}")

    # Text is declared as bytes, since EPICS strings have no fixed encoding.
    message("Pair", (1, "name", "required bytes"), (2, "val", "required bytes"))
    message(
        "Header",
        (1, "type", "required int32"),
        (2, "pvname", "required bytes"),
        (3, "year", "required int32"),
        (4, "element_count", "optional int32"),
        (15, "headers", "repeated Pair"),
    )
    wire_types = ("bytes", "sint32", "float", "sint32", "bytes", "sfixed32", "double")
    for payload in range(2 * WAVEFORM):
        label = "repeated" if payload >= WAVEFORM and payload != WAVEFORM + Element.BYTE else "required"
        message(
            f"Sample{payload}",
            (1, "seconds", "required uint32"),
            (2, "nano", "required uint32"),
            (3, "val", f"{label} {wire_types[payload % WAVEFORM]}"),
            (4, "severity", "optional int32"),
            (5, "status", "optional int32"),
            (7, "fields", "repeated Pair"),
        )
    classes = message_factory.GetMessages([file], descriptor_pool.DescriptorPool())
    return classes["Header"], [classes[f"Sample{payload}"] for payload in range(2 * WAVEFORM)]


# SAMPLES is indexed by payload type.
Header, SAMPLES = _define()

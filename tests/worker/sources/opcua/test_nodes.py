"""Which node an OPC UA channel's name means."""

from base64 import b64decode, b64encode
from urllib.parse import quote
from uuid import UUID

import pytest
from hypothesis import given
from hypothesis import strategies as st

from gapless_worker.sources.opcua.nodes import Address, Node, Origin, parse_address, parse_origin

GUID = "09087e75-8e5e-499b-954f-f2a9603db28a"
URIS = ["standard", "own", "urn:a", "urn:b"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("i=13", Address(13)),
        ("ns=10;i=12345", Address(12345, 10)),
        ("nsu=http://widgets.example/hello;s=水 World", Address("水 World", uri="http://widgets.example/hello")),
        (f"g={GUID}", Address(UUID(GUID))),
        ("ns=1;b=M/RbKBsRVkePCePcx24oRA==", Address(b64decode("M/RbKBsRVkePCePcx24oRA=="), 1)),
        ("svr=0;ns=2;s=a;ns=3;i=4;%3B ", Address("a;ns=3;i=4;%3B ", 2)),
        ("ns=2;s=7", Address("7", 2)),
        # As other tools write them.
        ("ns=2; i=5;", Address(5, 2)),
        ("i=5;ns=2", Address(5, 2)),
        ("ns=2;b=0x010203", Address(b"\1\2\3", 2)),
        ("ns=2;b=Tank1", Address(b"Tank1", 2)),
    ],
)
def test_reads_each_form(text, expected):
    assert parse_address(text) == expected


@pytest.mark.parametrize(
    "text",
    ["", "T", "ns=2", "ns=2;s=", "NS=2;i=5", "ns=2;ns=3;i=5", "i=1;s=T", "i=1_0", "i=-1", "i=٣", "g=12", "nsu=;i=1"],
)
def test_refuses_what_might_lead_to_another_node(text):
    with pytest.raises(ValueError, match="not a node ID"):
        parse_address(text)


@pytest.mark.parametrize("text", ["svr=1;ns=2;i=5", "svu=urn:other;ns=2;i=5"])
def test_refuses_a_node_of_another_server(text):
    with pytest.raises(ValueError, match="another server"):
        parse_address(text)


@given(
    st.text(min_size=1),
    st.one_of(
        st.integers(0, 2**32 - 1).map(lambda number: (f"i={number}", number)),
        st.text(min_size=1).map(lambda text: (f"s={text}", text)),
        st.uuids().map(lambda guid: (f"g={guid}", guid)),
        st.binary(min_size=1).map(lambda data: (f"b={b64encode(data).decode()}", data)),
    ),
)
def test_any_identifier_is_found_under_any_escaped_uri(uri, identifier):
    written, meant = identifier
    node_id, origin = Node(parse_address(f"nsu={quote(uri, safe=':/#=')};{written}")).locate("plc", ["", uri])
    assert (node_id.NamespaceIndex, node_id.Identifier) == (1, meant)
    assert parse_origin(str(origin)) == origin == Origin("plc", uri)


def test_a_uri_with_escapes_of_its_own_is_found_as_it_is_written():
    assert Node(parse_address("nsu=urn:a%20b;i=1")).locate("plc", ["", "urn:a%20b"])[0].NamespaceIndex == 1


@pytest.mark.parametrize(
    ("written", "kept", "index", "remark"),
    [
        (2, None, 2, ""),
        (2, Origin("plc", "urn:a"), 2, ""),
        (2, Origin("plc", "urn:b"), 3, "urn:b was ns=2 and is now ns=3"),
        (2, Origin("old-plc", "urn:b"), 3, "urn:b was ns=2 and is now ns=3"),
        (2, Origin("old-plc", "urn:gone"), 2, "ns=2 was urn:gone and is now urn:a"),
        (1, Origin("plc", "urn:old-host"), 1, "ns=1 was urn:old-host and is now own"),
        (9, None, 9, ""),
    ],
)
def test_an_index_keeps_to_its_uri_and_a_change_is_told(written, kept, index, remark):
    node = Node(Address("T", written), kept)
    for _ in ("connection", "reconnection"):
        node_id, origin = node.locate("plc", URIS)
        said = node.settle(origin, node_id.NamespaceIndex)
        assert (node_id.NamespaceIndex, bool(said)) == (index, bool(remark))
        assert remark in said


def test_no_other_namespace_stands_in_for_one_that_is_gone():
    with pytest.raises(LookupError, match="ns=2 was urn:gone"):
        Node(Address("T", 2), Origin("plc", "urn:gone")).locate("plc", URIS)

"""Subscriptions that can record nothing, and random ones on either side of that line."""

from hypothesis import strategies as st

MQTT = {"protocol": "mqtt", "endpoint": "mqtt://broker"}
OPCUA = {"protocol": "opcua", "endpoint": "opc.tcp://plc:4840/plant"}
NAMES = {"ca": "A", "pva": "A", "mqtt": "a/#", "opcua": "ns=2;s=T", "tango": "a/b/c/d"}


def spec_of(source, channels=None):
    return {"source": source, "channels": channels or [NAMES[source["protocol"]]]}


# Each with the field at fault, and some words of the message.
UNWORKABLE = [
    (spec_of({"protocol": "mqtt"}), "source.endpoint", "mqtt needs an endpoint"),
    (spec_of(MQTT | {"endpoint": "ws://broker"}), "source.endpoint", "of the form mqtt://HOST:PORT"),
    (spec_of(MQTT | {"endpoint": "broker:65536"}), "source.endpoint", "a port up to 65535"),
    (spec_of(MQTT | {"endpoint": "mqtt://me:hunter2@broker"}), "source.endpoint", "must not hold credentials"),
    (spec_of(MQTT | {"mqtt": {"valuePath": "a..b"}}), "source.mqtt.valuePath", "is not a path"),
    (spec_of(MQTT | {"mqtt": {"timeZone": "Mars/Olympus"}}), "source.mqtt.timeZone", "is not a zone"),
    (spec_of(MQTT, ["a/#/b", "a+"]), "channels", "no channel is a topic filter"),
    (spec_of({"protocol": "opcua"}), "source.endpoint", "opcua needs an endpoint"),
    (spec_of(OPCUA | {"endpoint": "http://plc"}), "source.endpoint", "of the form opc.tcp"),
    (spec_of(OPCUA | {"opcua": {"securityMode": "Sign"}}), "source.secret", "signing needs a secret"),
    (spec_of(OPCUA, ["Tank.Level"]), "channels", "no channel is a node ID"),
    (spec_of({"protocol": "tango", "tango": {"database": False}}), "source.endpoint", "without a database"),
    (spec_of({"protocol": "tango"}, ["a/b/c"]), "channels", "no channel is an attribute"),
    (spec_of({"protocol": "ca", "endpoint": "ca://ioc"}), "source.endpoint", "addresses with spaces between"),
    (spec_of({"protocol": "pva", "nameServers": ["ioc:0"]}), "source.nameServers", "each name server is"),
]


def _joined(*pieces):
    return st.lists(st.sampled_from(pieces), min_size=1, max_size=6).map("".join)


_hosts = st.sampled_from(["ioc", "ioc-1.lab.", "10.0.0.1", "10.0.0.256", "[::1]", "", "a b", "é"])
_ports = st.sampled_from(["", "", ":", ":0", ":5064", ":065535", ":65536", ":x"])
_schemes = st.sampled_from(["", "", "mqtt://", "MQTTS://", "opc.tcp://", "tango://", "ws://"])
endpoints = st.builds("{}{}{}{}".format, _schemes, _hosts, _ports, st.sampled_from(["", "", "/", "/a b", " ", " ioc"]))
topics = _joined("a", "/", "+", "#")
node_ids = _joined("ns=2;", "nsu=urn:a;", "svr=0;", "s=T", "i=7", "b=AA==", ";", "=", "x")
attributes = _joined("a/", "a/", "a/b/", "d", "tango://h:1/", "#dbase=no", ":", "温")
paths = _joined("a", ".", "[0]", "[", "/", "$")
zones = st.sampled_from(["UTC", "Z", "Europe/Berlin", "europe", "-07:00", "+24", "UTC+5", "Local", "../a", "Mars"])

specs = st.one_of(
    st.builds(spec_of, st.fixed_dictionaries({"protocol": st.sampled_from(list(NAMES)), "endpoint": endpoints})),
    *(
        # The API server checks a long list in another way than a short one.
        st.builds(lambda name, count, source=source: spec_of(source, [name] * count), names, st.sampled_from([1, 40]))
        for source, names in ((MQTT, topics), (OPCUA, node_ids), ({"protocol": "tango"}, attributes))
    ),
    st.builds(lambda path: spec_of(MQTT | {"mqtt": {"valuePath": path}}), paths),
    st.builds(lambda zone: spec_of(MQTT | {"mqtt": {"timeZone": zone}}), zones),
)

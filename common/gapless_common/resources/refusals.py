"""The Subscriptions with which no worker could record anything. The model and the CRD both take them from here.

A spec that could record even one channel is never refused, so each pattern is as lenient as its source.
"""

from collections.abc import Iterator
from typing import NamedTuple

from pydantic import BaseModel

from gapless_common.resources.conditions import AllUnlike, AnyUnlike, Blank, Condition, NoZone, OneOf, Unlike


class Refusal(NamedTuple):
    # Empty for every protocol, plug-ins included.
    protocols: tuple[str, ...]
    # All must hold. The last is about the field that is at fault.
    conditions: tuple[Condition, ...]
    message: str

    @property
    def field(self) -> str:
        return self.conditions[-1].field

    def holds(self, spec: BaseModel) -> bool:
        return all(condition.holds(spec) for condition in self._all())

    def cel(self) -> str:
        return " && ".join(condition.cel() for condition in self._all())

    def _all(self) -> tuple[Condition, ...]:
        return (OneOf("source.protocol", self.protocols), *self.conditions) if self.protocols else self.conditions


class NameForm(NamedTuple):
    pattern: str
    noun: str
    advice: str


# What `str.strip` removes.
_SPACES = r"\t-\r\x1c-\x20\x85\xa0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000"
_SPACE = f"[{_SPACES}]"
_PORT = r"0*([1-9]\d{0,3}|[1-5]\d{4}|6[0-4]\d{3}|65[0-4]\d\d|655[0-2]\d|6553[0-5])"

_OCTET = r"(25[0-5]|2[0-4]\d|1\d\d|[1-9]?\d)"
_EPICS_ADDRESS = rf"(({_OCTET}\.){{3}}{_OCTET}|(\d+\.)*\d*[-A-Za-z_][-\w]*(\.[-\w]+)*\.?)(:{_PORT})?"
_EPICS_FORM = "HOST or HOST:PORT, with a name or an IPv4 address and a port from 1 to 65535"

_URL_HOST = rf"(\[[\dA-Fa-f.]*:[\dA-Fa-f:.]+(%[^\]]+)?\]|[^{_SPACES}:/?#\[\]][^ :/?#\[\]]*)"
_JSON_PATH = r"/.*|\$\.|(\$\.)?([^.\[\]]+|\[\d{1,9}\])(\.[^.\[\]]+|\[\d{1,9}\])*"

# Tango's names are Latin-1, and it would take a colon, a comma or a # for part of the address.
_TANGO_PART = rf"[^/:#,{_SPACES}\u0100-\U0010ffff]+"
# A namespace's index, or any other key with its value.
_NODE_PART = r"( *ns=[^;A-Za-z]*|([^;=]*([^;=s]|[^;=n]s))?=[^;]*| *)"

# The channel names that can be parsed, for the protocols in which not all can.
NAME_FORMS = {
    "mqtt": NameForm(
        r"((\+|[^/+#]*)/)*([+#]|[^/+#]*)",
        "a topic filter",
        "+ and # must each be a whole level, and # the last, as in plant/+/temperature or plant/#",
    ),
    "opcua": NameForm(
        rf"({_NODE_PART};)*{_SPACE}*(i{_SPACE}*=[^;A-Za-z]+(;.*)?|[sgb]{_SPACE}*=.*)",
        "a node ID",
        "write the like of ns=2;s=Tank.Level, ns=2;i=1001 or nsu=urn:plant;s=Tank.Level",
    ),
    "tango": NameForm(
        rf"(tango://[^/{_SPACES}]+/)?({_TANGO_PART}/){{3}}{_TANGO_PART}(#dbase=no)?",
        "an attribute's name",
        "write DOMAIN/FAMILY/MEMBER/ATTRIBUTE",
    ),
}


def _bad_url(protocol: str, schemes: str, form: str) -> Iterator[Refusal]:
    """The scheme and the port may be left out, and port 0 is the default too."""
    place = rf"{_URL_HOST}(:(0*|{_PORT}))?"
    # Without a scheme nothing may look like one, or ws://HOST would be the host ws with a path.
    bare = rf"{_URL_HOST}((:(0+|{_PORT}))?([/?#][^:]*)?|:(/([^/:][^:]*)?|[?#][^:]*)?)"
    pattern = rf"{_SPACE}*((?i:{schemes})://{place}([/?#].*)?|{bare}){_SPACE}*"
    yield Refusal(
        (protocol,),
        (Unlike("source.endpoint", "[^@]*"),),
        "the endpoint must not hold credentials: put username and password in a Secret",
    )
    yield Refusal(
        (protocol,),
        (Unlike("source.endpoint", pattern),),
        f"the endpoint of {protocol} is one address of the form {form}, with a port up to 65535",
    )


REFUSALS = [
    Refusal(("mqtt",), (Blank("source.endpoint"),), "mqtt needs an endpoint, such as mqtt://HOST:1883"),
    *_bad_url("mqtt", "mqtts?", "mqtt://HOST:PORT or mqtts://HOST:PORT"),
    *(
        Refusal(
            ("mqtt",),
            (Unlike(f"source.mqtt.{path}", _JSON_PATH),),
            f"{path} is not a path; write the like of readings[0].value or /readings/0/value",
        )
        for path in ("valuePath", "timePath")
    ),
    Refusal(
        ("mqtt",),
        (NoZone("source.mqtt.timeZone"),),
        "timeZone is not a zone; write the like of Europe/Berlin or -07:00",
    ),
    Refusal(("opcua",), (Blank("source.endpoint"),), "opcua needs an endpoint, such as opc.tcp://HOST:4840"),
    *_bad_url("opcua", r"opc\.tcp", "opc.tcp://HOST:PORT/PATH"),
    Refusal(
        ("opcua",),
        (OneOf("source.opcua.securityMode", ("Sign", "SignAndEncrypt")), Blank("source.secret")),
        "signing needs a secret with tls.crt, tls.key and server.crt",
    ),
    Refusal(
        ("tango",),
        (OneOf("source.tango.database", (False,)), Blank("source.endpoint")),
        "without a database, the endpoint must be the HOST:PORT of the device server",
    ),
    *_bad_url("tango", "tango", "HOST:PORT"),
    Refusal(
        ("ca", "pva"),
        (Unlike("source.endpoint", rf"{_SPACE}*({_EPICS_ADDRESS}({_SPACE}+|$))*"),),
        f"the endpoint of ca and pva is addresses with spaces between, each {_EPICS_FORM}",
    ),
    Refusal(("ca", "pva"), (AnyUnlike("source.nameServers", _EPICS_ADDRESS),), f"each name server is {_EPICS_FORM}"),
    Refusal((), (Unlike("source.prefix", r"[^\x00]*"),), "the archive cannot store a name with a NUL"),
    *(
        Refusal((protocol,), (AllUnlike("channels", form.pattern),), f"no channel is {form.noun}; {form.advice}")
        for protocol, form in NAME_FORMS.items()
    ),
]

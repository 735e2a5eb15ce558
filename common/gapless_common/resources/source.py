"""Where a Subscription's channels come from."""

from typing import Annotated, Literal, Self

from pydantic import Field, StringConstraints, model_validator

from gapless_common.resources.base import Model, ResourceName
from gapless_common.resources.quantities import Duration

BUILT_IN = ("ca", "pva", "mqtt", "opcua", "tango")


class EpicsOptions(Model):
    mask: list[Literal["value", "archive", "alarm"]] = Field([], max_length=3)
    """The events to subscribe to. By default archive and alarm for a record's value, and all three for other fields."""


class MqttOptions(Model):
    version: Literal["v5", "v3.1.1"] = "v5"
    """The version of MQTT. With v3.1.1 the broker's limit on messages in flight also limits the rate."""
    qos: int = Field(1, ge=0, le=1, strict=True)
    """With 1 the broker keeps each message until it is stored. Use 0 if the publishers do."""
    format: Literal["auto", "number", "text", "bytes", "json"] = "auto"
    """How to read a payload. auto takes JSON, else text, else bytes; with a path it means json."""
    value_path: str = Field("", max_length=500)
    """Where the value is in a JSON payload, as readings[0].value or /readings/0/value. By default all of it."""
    time_path: str = Field("", max_length=500)
    """Where the time is in a JSON payload. Without it, a message is stamped on arrival."""
    time_unit: Literal["auto", "s", "ms", "us", "ns"] = "auto"
    """The unit of a time that is a number since 1970. auto goes by its size. ISO 8601 text is always understood."""
    time_zone: str = Field("UTC", max_length=100)
    """The zone of a time that is written without an offset, such as Europe/Berlin or -07:00."""
    trust_broker: bool = False
    """Count the time in which no worker was connected as covered, if the broker still has the session."""
    session_expiry: Duration = 86400
    """How long a v5 broker keeps messages while no worker is connected. By default 1d."""
    client_id_prefix: str = Field("gapless", max_length=100)
    """The start of each client ID. Changing it begins new sessions."""
    max_topics: int = Field(10_000, ge=1, le=1_000_000, strict=True)
    """The most channels that one wildcard makes. Messages of further topics are kept under the wildcard's name."""

    @model_validator(mode="after")
    def _paths_are_in_json(self) -> Self:
        if (self.value_path or self.time_path) and self.format not in ("auto", "json", "number"):
            raise ValueError("valuePath and timePath need the format json or number")
        return self


class OpcUaOptions(Model):
    security_mode: Literal["None", "Sign", "SignAndEncrypt"] = "None"
    """Signing and encryption need tls.crt, tls.key and server.crt in the Secret."""
    security_policy: Literal["Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss"] = "Basic256Sha256"
    """The algorithms for signing and encryption."""
    sampling_interval: Duration | None = None
    """How often the server looks at each node. By default as often as it can."""
    publishing_interval: Duration = 0.1
    """How often the server sends what it has queued. By default 100ms."""
    queue_size: int = Field(1000, ge=2, le=1_000_000, strict=True)
    """How many updates of a node the server is asked to queue. An overflow is a declared gap."""


class TangoOptions(Model):
    database: bool = True
    """Whether the endpoint is a Tango database. If false, it is a device server that runs without one."""
    poll_period: Duration = 1
    """How often to read an attribute that has neither archive nor change events. By default 1s."""


class SourceSpec(Model):
    protocol: str = Field(pattern=r"^[a-z][a-z0-9_-]*$", max_length=63)
    """ca, pva, mqtt, opcua, tango, or a plug-in's name."""
    endpoint: str = Field("", max_length=4096)
    """Where the server is. For ca and pva: addresses to search, with spaces between; if empty, the EPICS_* variables
    apply. For mqtt: mqtt://HOST:PORT or mqtts://HOST:PORT. For opcua: opc.tcp://HOST:PORT/PATH. For tango: HOST:PORT;
    if empty, TANGO_HOST applies."""
    name_servers: list[Annotated[str, StringConstraints(max_length=1000)]] = Field([], max_length=64)
    """For ca and pva: HOST:PORT of servers to search over TCP."""
    prefix: str = Field("", max_length=200)
    """Put before each channel's name in the archive, to tell apart servers that use the same names."""
    secret: ResourceName | None = None
    """The Secret with credentials and certificates. On one machine, a folder of that name in the folder `secrets`."""
    epics: EpicsOptions | None = None
    """Settings for the protocols ca and pva."""
    mqtt: MqttOptions | None = None
    """Settings for the protocol mqtt."""
    opcua: OpcUaOptions | None = None
    """Settings for the protocol opcua."""
    tango: TangoOptions | None = None
    """Settings for the protocol tango."""
    options: dict[str, str] = {}
    """Settings for a plug-in."""

    @model_validator(mode="after")
    def _settings_suit_the_protocol(self) -> Self:
        for protocol in ("mqtt", "opcua", "tango"):
            if getattr(self, protocol) is not None and self.protocol != protocol:
                raise ValueError(f"{protocol} is only for the protocol {protocol}")
        if self.epics is not None and self.protocol not in ("ca", "pva"):
            raise ValueError("epics is only for the protocols ca and pva")
        if self.options and self.protocol in BUILT_IN:
            raise ValueError("options is only for a plug-in")
        return self

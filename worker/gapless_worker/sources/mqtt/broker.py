"""Where a broker is, and who we are to it."""

import hashlib
import json
import secrets
import ssl

from gapless_common.resources.source import MqttOptions, SourceSpec
from gapless_worker.source import SourceContext
from gapless_worker.sources.endpoint import parse_endpoint
from gapless_worker.sources.secret import Secret

_PORTS = {"mqtt": 1883, "mqtts": 8883}


class Broker:
    def __init__(self, context: SourceContext) -> None:
        self.endpoint = parse_endpoint(context.spec.endpoint, _PORTS)
        self._sessions = _sessions_of(context.spec)
        self.options = context.spec.mqtt or MqttOptions()
        # Without a site this is a probe, which must not take over a worker's session.
        self.persistent = bool(context.site)
        self._owner = [context.site or secrets.token_hex(), context.spec.prefix]
        self._secret = Secret(context.secret_dir)
        self._tls: tuple[object, ssl.SSLContext] | None = None

    def client_id(self, topic_filter: str) -> str:
        """The same on every worker of a site, and in every release: it names the session that holds the messages.

        With the default prefix it is 23 letters and digits, which every broker must accept.
        """
        digest = hashlib.blake2b(json.dumps([*self._owner, topic_filter]).encode(), digest_size=8)
        return self.options.client_id_prefix + digest.hexdigest()

    def shares_sessions_with(self, other: SourceSpec) -> bool:
        return _sessions_of(other) == self._sessions

    def credentials(self) -> tuple[str | None, str | None]:
        username, password = self._secret.text("username"), self._secret.text("password")
        if password is not None and username is None:
            raise ValueError("the Secret has a password but no username")
        return username, password

    def tls(self) -> ssl.SSLContext | None:
        files = [self._secret.content(key) for key in ("ca.crt", "tls.crt", "tls.key")]
        if self.endpoint.scheme != "mqtts":
            if any(files):
                raise ValueError("the Secret has certificates, but the endpoint does not begin with mqtts://")
            return None
        # A context takes tens of milliseconds to make, and there is a connection for each channel.
        if self._tls is None or self._tls[0] != files:
            self._tls = files, self._new_context()
        return self._tls[1]

    def _new_context(self) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cadata=self._secret.text("ca.crt"))
        except (ssl.SSLError, TypeError):
            raise ValueError("ca.crt in the Secret is not a PEM certificate") from None
        if certificate := self._secret.path("tls.crt"):
            try:
                # Without a password, OpenSSL would ask for one on the terminal.
                context.load_cert_chain(certificate, self._secret.path("tls.key"), password="")
            except ssl.SSLError:
                raise ValueError("tls.crt and tls.key in the Secret are not a PEM pair without a passphrase") from None
        return context


def _sessions_of(spec: SourceSpec) -> tuple[str, ...]:
    return spec.protocol, spec.endpoint, spec.prefix, (spec.mqtt or MqttOptions()).client_id_prefix

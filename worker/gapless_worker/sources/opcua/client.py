"""Makes a client with the security and the identity that a Subscription asks for."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any

from asyncua import Client, ua
from asyncua.crypto import security_policies
from cryptography import x509
from cryptography.hazmat.primitives import serialization

from gapless_common.resources.source import OpcUaOptions
from gapless_worker.sources.endpoint import Endpoint
from gapless_worker.sources.opcua.sizes import Sizes
from gapless_worker.sources.secret import Secret

REPLY_SECONDS = 10
# Small servers allow few sessions, so that of a killed worker must not linger.
SESSION_SECONDS = 30
_ANSWER_BYTES = 2**28


async def new_client(endpoint: Endpoint, options: OpcUaOptions, secret: Secret, sizes: Sizes) -> Any:
    """Not yet connected. Raises ValueError for a Secret that cannot be used."""
    url = f"opc.tcp://{endpoint}{endpoint.path}"
    client = Client(url, REPLY_SECONDS, watchdog_intervall=REPLY_SECONDS)
    client.send_hello = partial(_greet, client, sizes)
    client.connection_lost_callback = partial(_hang_up, client)
    client.name = client.description = "Gapless"
    client.application_uri = client.product_uri = "urn:gapless"
    client.session_timeout = SESSION_SECONDS * 1000
    if (username := secret.text("username")) is not None:
        client.set_user(username)
        client.set_password(secret.text("password") or "")
    if options.security_mode != "None":
        # Checking a private key takes tens of milliseconds.
        await asyncio.to_thread(_secure, client, options, secret)
        await _check_offer(url, client.security_policy, options)
    return client


async def _greet(client: Any, sizes: Sizes) -> None:
    """asyncua drops the server's answer, after taking the limits on what we send for limits on what we receive."""
    acknowledge = await client.uaclient.send_hello(client.server_url.geturl())
    sizes.state(acknowledge)
    limits = client.uaclient.protocol._connection._limits
    limits.max_send_buffer = acknowledge.ReceiveBufferSize
    limits.max_recv_buffer = max(acknowledge.SendBufferSize, acknowledge.ReceiveBufferSize)
    limits.max_message_size, limits.max_chunk_count = max(acknowledge.MaxMessageSize, _ANSWER_BYTES), 0


async def _hang_up(client: Any, _: Exception) -> None:
    """asyncua has given the connection up. Closing it fails the requests that wait, which ends the session."""
    if protocol := client.uaclient.protocol:
        protocol.disconnect_socket()


async def _check_offer(url: str, policy: Any, options: OpcUaOptions) -> None:
    """Only for a clear reason: a server that cannot decrypt our first message may simply not answer."""
    try:
        offers = await Client(url, REPLY_SECONDS).connect_and_get_server_endpoints()
    except ua.UaError:
        return
    offers = [offer for offer in offers if (offer.SecurityMode, offer.SecurityPolicyUri) == (policy.Mode, policy.URI)]
    if not offers:
        raise ValueError(f"it does not offer {options.security_mode} with {options.security_policy}")
    # A server may send its issuers' certificates after its own.
    if not any((offer.ServerCertificate or b"").startswith(policy.peer_certificate) for offer in offers):
        raise ValueError("its certificate is not the one in server.crt")


def _secure(client: Any, options: OpcUaOptions, secret: Secret) -> None:
    certificates = x509.load_pem_x509_certificate, x509.load_der_x509_certificate
    own = _load(secret, "tls.crt", *certificates)
    # Without it, whoever answers would be trusted.
    server = _load(secret, "server.crt", *certificates)
    key = _load(
        secret,
        "tls.key",
        lambda pem: serialization.load_pem_private_key(pem, None),
        lambda der: serialization.load_der_private_key(der, None),
    )
    if key.public_key() != own.public_key():
        raise ValueError("tls.key in the Secret does not belong to tls.crt")
    client.application_uri = _application_uri(own)
    policy = getattr(security_policies, "SecurityPolicy" + options.security_policy.replace("_", ""))
    client.security_policy = policy(server, own, key, ua.MessageSecurityMode[options.security_mode])
    client.uaclient.set_security(client.security_policy)


def _load(secret: Secret, key: str, from_pem: Callable[[bytes], Any], from_der: Callable[[bytes], Any]) -> Any:
    if (content := secret.content(key)) is None:
        raise ValueError(f"signing needs tls.crt, tls.key and server.crt in the Secret, and {key} is missing")
    try:
        # DER begins with the tag of a sequence.
        return from_der(content) if content.startswith(b"\x30") else from_pem((secret.text(key) or "").encode())
    except (ValueError, TypeError):
        raise ValueError(f"{key} in the Secret is not PEM or DER, or has a passphrase") from None


def _application_uri(certificate: x509.Certificate) -> str:
    """A server refuses a client that calls itself anything else."""
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
        return names.get_values_for_type(x509.UniformResourceIdentifier)[0]
    except (x509.ExtensionNotFound, IndexError):
        raise ValueError("tls.crt in the Secret needs a URI among its subject alternative names") from None

"""Mutual TLS between Masters and workers, so that another user of the machine cannot pose as either."""

from datetime import UTC, datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from gapless_common.control.rpc import MASTER_NAME

# The key is made anew at each start, and a clock that is set wrong must not stop the recording.
_VALID = datetime(1970, 1, 2, tzinfo=UTC), datetime(9999, 12, 31, tzinfo=UTC)


def write_certificate(folder: Path) -> None:
    """One certificate that vouches for itself. Whoever can read the folder is trusted."""
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, MASTER_NAME)])
    builder = x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), *_VALID)
    builder = builder.add_extension(x509.SubjectAlternativeName([x509.DNSName(MASTER_NAME)]), critical=False)
    pem = serialization.Encoding.PEM
    certificate = builder.sign(key, hashes.SHA256()).public_bytes(pem)
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    folder.mkdir(exist_ok=True)
    folder.chmod(0o700)
    for file, content in {"ca.crt": certificate, "tls.crt": certificate, "tls.key": secret}.items():
        (folder / file).write_bytes(content)

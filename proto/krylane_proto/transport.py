"""gRPC's settings and limits that concern both ends."""

__all__ = ["KEEPALIVE", "keepalive", "unusable_key"]


def keepalive(milliseconds: int) -> tuple[tuple[str, int], ...]:
    """Ping a silent peer after this time, and give it as long again to answer."""
    return (
        ("grpc.keepalive_time_ms", milliseconds),
        ("grpc.keepalive_timeout_ms", milliseconds),
        # This is the one that counts in current gRPC, and it is a minute by default.
        ("grpc.http2.ping_timeout_ms", milliseconds),
        ("grpc.http2.max_pings_without_data", 0),
        ("grpc.http2.min_ping_interval_without_data_ms", 5_000),
    )


#: Finds a peer that is frozen, or that vanished without closing its connection.
KEEPALIVE = keepalive(30_000)


def unusable_key(certificate: bytes) -> str | None:
    """Say why every handshake with this PEM certificate would fail, if its kind of key is why."""
    from cryptography import x509
    from cryptography.exceptions import UnsupportedAlgorithm
    from cryptography.hazmat.primitives.asymmetric import ec, rsa

    try:
        key = x509.load_pem_x509_certificate(certificate).public_key()
    except (ValueError, UnsupportedAlgorithm) as error:
        return f"it is not a certificate that gRPC can use ({error})"
    if isinstance(key, ec.EllipticCurvePublicKey):
        nist = {"secp256r1": "P-256", "secp384r1": "P-384", "secp521r1": "P-521"}
        kind = nist.get(key.curve.name, key.curve.name)
    else:
        kind = type(key).__name__.removesuffix("PublicKey")
    if isinstance(key, rsa.RSAPublicKey) or kind in ("P-256", "P-384"):
        return None
    return f"its key is {kind}, which gRPC cannot use; make one with RSA, P-256 or P-384"

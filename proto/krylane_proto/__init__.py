"""The wire format, and the one codec that client and server share. Internal to them."""

#: The public part is the generated package `krylane_proto.v1`.
__all__: list[str] = []

"""The wire format, and the one codec that client and server share. Internal to them."""

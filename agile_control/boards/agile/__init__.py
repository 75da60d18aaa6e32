"""A board of your own, which speaks the protocol of docs/serial-protocol.md."""

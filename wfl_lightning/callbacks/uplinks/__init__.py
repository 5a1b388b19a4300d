"""The stages at both ends of the uplink: what devices send, and what the server makes of it."""

"""Beams for a server with N antennas. Channels have shape (K, N), and a beam f is a unit vector of shape (N,)."""

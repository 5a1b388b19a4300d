"""The power stage: how strongly each device arrives at the server."""

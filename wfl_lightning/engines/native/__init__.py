"""The native engine: a traced network, compiled from the C++ in `cpp/` for its shapes and this processor."""

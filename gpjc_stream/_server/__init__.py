"""The TCP server."""

"""The chains that ship with gpjc-stream, as package data."""

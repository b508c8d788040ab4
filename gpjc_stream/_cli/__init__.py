"""The gpjc command."""

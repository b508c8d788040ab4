"""Gadgets, their properties, and the chains that run them."""

"""Fuzzing targets, one module for each group of parsers; ``run.py`` says how to run them."""

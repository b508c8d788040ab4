"""Whole studies on Dask."""

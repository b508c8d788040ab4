"""MRD (ISMRMRD) messages, their wire form and their files."""

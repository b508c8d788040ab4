"""Streaming reconstruction of field-modulated MRI by group-patch joint compression."""

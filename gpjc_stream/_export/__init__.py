"""Images as PNG, NIfTI and DICOM files."""

"""Reports and comparisons that show what compression did to a scan."""

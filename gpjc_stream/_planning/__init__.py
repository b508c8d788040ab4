"""Before the scanner: writing a Pulseq sequence, and foreseeing what any sequence's scan will give."""

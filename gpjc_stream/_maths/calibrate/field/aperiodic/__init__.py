"""A modulation whose cycles differ: a few maps, each with a waveform that is followed along the readout."""

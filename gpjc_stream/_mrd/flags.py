"""The flags of a readout, as bit masks."""

from gpjc_stream._mrd.messages import flag_bits, ismrmrd

NOISE = flag_bits(ismrmrd.ACQ_IS_NOISE_MEASUREMENT)
ACS = flag_bits(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
BOTH = flag_bits(ismrmrd.ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING)
REVERSE = flag_bits(ismrmrd.ACQ_IS_REVERSE)
NAVIGATOR = flag_bits(ismrmrd.ACQ_IS_NAVIGATION_DATA)
DUMMY = flag_bits(ismrmrd.ACQ_IS_DUMMYSCAN_DATA)
SERVICE = NAVIGATOR | DUMMY | flag_bits(24, 26, 28, 30, 31)
"""Never a line of k-space. The others are phase correction, feedback and phase stabilisation."""
SURFACE_COIL = flag_bits(ismrmrd.ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA)
"""No service flag, for the Siemens converter also puts it on central lines of k-space."""
LAST_IN_SLICE = flag_bits(ismrmrd.ACQ_LAST_IN_SLICE)
LAST_IN_MEASUREMENT = flag_bits(ismrmrd.ACQ_LAST_IN_MEASUREMENT)
ENDS = LAST_IN_SLICE | LAST_IN_MEASUREMENT | flag_bits(10, 12, 14, 16)
"""The others are the last in a contrast, phase, repetition or set."""

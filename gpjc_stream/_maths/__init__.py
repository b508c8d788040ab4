"""The method: arrays in, arrays out, with no sockets and no ISMRMRD."""

"""ISMRMRD files, in HDF5 and as a message stream."""

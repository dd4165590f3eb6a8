"""HDF5 and LH5: traces, results, bases and calibrations."""

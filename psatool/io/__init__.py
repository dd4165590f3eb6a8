"""The only code that knows h5py or a byte layout."""

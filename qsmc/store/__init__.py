"""Result files, as plain data. Nothing else touches HDF5."""

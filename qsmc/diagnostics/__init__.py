"""Which part of a run counts, and the signs that it is wrong."""

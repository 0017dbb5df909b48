"""Run files, units of work, checkpoints, and where the work runs."""

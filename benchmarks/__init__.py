"""Speed, memory and calibration measurements. Run one as `python -m benchmarks.NAME`."""

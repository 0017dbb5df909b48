"""Samplers, the engines that make their jumps, and their support. None knows of files."""

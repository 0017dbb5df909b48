"""The two samplers and their kernels. Nothing here knows of files, terminals or schedulers."""

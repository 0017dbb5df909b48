"""Users' files and objects, read as networks, site tables and models."""

"""Networks as files and other libraries hold them. `sources.network_from` is the way in."""

"""Results: made from tallies, loaded, saved, merged and turned into tables."""

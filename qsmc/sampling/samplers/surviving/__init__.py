"""Surviving samples: independent trials in real time, averaged over those still alive."""

"""Adapters: find one, learn what it can time, and play waveforms on its pins."""

"""FTDI chips: USB access, and pure compilers from waveforms to bytes."""

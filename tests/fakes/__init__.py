"""A timed stand-in for FTDI hardware at pyusb's backend boundary. It shares no code with ledctl."""

"""The bench: named and remembered LEDs, and everything that can be done with them."""

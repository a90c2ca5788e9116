"""Recordings: read them, judge them with the models, write them and draw them."""

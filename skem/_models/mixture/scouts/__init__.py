"""Scouts are cheap runs of EM from many starts at once. `runs.py` says what they are for."""

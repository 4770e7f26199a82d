"""A kernel as source code. `scalar` lowers it to loops once; each language only prints those."""

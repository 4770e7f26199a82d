"""Hand-written device code. `c/` is shared by every chip; a chip is a folder with a `chip.toml`."""

"""The general plants. Each module has a `Settings`, which is the `[plant]` table of one value of `plant.model`."""

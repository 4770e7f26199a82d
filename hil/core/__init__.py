"""The data types that every other layer shares. It imports nothing else of the project."""

"""Whether each loop settles, cycles within bounds or diverges, and whether its controller responds at all."""

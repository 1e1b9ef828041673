"""Finding the periodic orbits of a map, and their multipliers."""

"""Finding bad live readings before any method sees them: step by step, and over time for each meter."""

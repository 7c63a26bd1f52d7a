"""Recovery studies: simulate, screen and rank, many times over."""

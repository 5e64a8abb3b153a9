"""How often each family of studies gets a false bound, and how tight its bounds are."""

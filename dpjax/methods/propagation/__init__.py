"""Algorithm 1, on which the paper's method and the default are both built: MMD radii walked through the graph."""

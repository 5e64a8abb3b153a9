"""The walk through the component graph, from input radii to F_max and its gradient."""

"""The two convex programs, their certificates and the back ends that solve them."""

"""Services that know nothing of studies: safe files, JAX's settings, and confidence limits."""

"""A whole command at each size limit that the manual states."""

"""One algorithm a file, all behind `solve`."""

"""Methods of hard spheres that react on contact: `hard` and `greens`."""

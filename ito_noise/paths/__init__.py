"""Internal: the counter-based generator, meshes, and the Wiener and Poisson drivers."""

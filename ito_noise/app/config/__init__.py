"""Internal: from Hydra's config to checked settings and the objects that they name."""

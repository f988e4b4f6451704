"""The host side of the kernel that loops over the components of a large state."""

"""A dump load on plain UDP."""

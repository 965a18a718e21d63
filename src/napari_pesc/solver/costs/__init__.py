"""The convex costs."""

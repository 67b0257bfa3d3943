"""The closed loop, its figures of merit, and results on disk."""

"""The pages and pictures of `place`, `sweep` and `hosting`."""

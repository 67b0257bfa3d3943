"""OpenDSS: load a model, check it, find its topology and sensitivities, and run it."""

"""The bundled feeders, a folder each."""

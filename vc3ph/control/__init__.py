"""Controllers, their tuning, meters and links. Arrays in, arrays out."""

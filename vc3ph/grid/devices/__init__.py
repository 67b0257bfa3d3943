"""What the plant moves: loads, inverters, regulators and switches."""

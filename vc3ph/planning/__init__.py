"""Feasibility, sweeps, placement and hosting capacity: answers that take many simulations."""

"""What OptDist-VC and its baselines share: agents, their graph, and their tuning."""

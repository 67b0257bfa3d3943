"""The searches and programs behind the planner's answers."""

"""From what a user gives, at any entry point, to a scenario, its rules and its channels."""

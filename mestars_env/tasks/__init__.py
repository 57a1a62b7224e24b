"""What can be asked of a method: each environment's kind, its rules, and the names of what it shows."""

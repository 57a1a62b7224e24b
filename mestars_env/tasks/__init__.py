"""What can be asked of a method: each environment's task spec, its rules, and the names of what it shows."""

"""What depends on the computer: its clock, cores, memory and threads."""

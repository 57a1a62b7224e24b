"""What `mestars train` runs."""

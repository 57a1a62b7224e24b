"""Playing whole episodes with a policy, and scoring them."""

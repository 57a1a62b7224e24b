"""What an environment's arguments, its wrappers and its spaces say about its episodes."""

"""Channel files: which kind a file holds, how to read each kind, and exports."""

"""Whatever takes part in a comparison, and how users enter it."""

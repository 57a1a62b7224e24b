"""The compiler's plumbing: decorators, the disk cache, and small operations for kernels."""

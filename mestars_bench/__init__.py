"""Comparisons: the benchmark, the paper's studies, their stored results, and the `mestars` command."""

"""Readers and writers of file formats, which know nothing of what the arrays or tables mean."""

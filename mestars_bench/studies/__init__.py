"""Parameter studies as data, and verdicts on the claims they make."""

"""The general solver: an ascent through the code of a user's `Problem`, in torch."""

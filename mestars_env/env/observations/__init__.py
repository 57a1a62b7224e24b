"""What each environment shows. A module has `observe`, and `new_senses` for what that keeps through an episode."""

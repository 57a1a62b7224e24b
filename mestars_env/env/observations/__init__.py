"""What each environment shows. A module has `observe`, and `new_observer_state` for an episode's memory."""

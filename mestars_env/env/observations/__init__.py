"""What each environment shows. A task spec names one of these modules, which has two functions:

- `new_observer_state(link, features)` returns what the observer remembers in one episode, or None.
- `observe(episodes, solutions, observer_states, settings, env_indices, out)` fills those rows of `out`. It reads
  batches of the records in `dynamics/records.py`, and so does not know which solver is at work.

A module with a map of marginal rates also has `overwrite_maps`, for episodes under a user's problem.
"""

"""The live view of a run, and the manual run that is steered from it.

The page is served by a process of its own, so that no browser can hold up a tick. The run's side is `feed`, the
server's is `server`, and `messages` go between them.
"""

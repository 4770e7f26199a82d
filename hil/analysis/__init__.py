"""Pure functions of a rig and a record: stability, margins, metrics, requirements and the verdict.

It imports only `hil.core`, so a stored record can always be judged again.
"""

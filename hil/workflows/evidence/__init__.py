"""`hil certify` and `hil verify`: a signed zip of a run or a campaign, whose verdict follows from its records.

A **member** is one file of the evidence. To **audit** is to judge each record again, and hold every member to what
that gives. It parses data, and never designs, imports or runs anything that a rig file names.
"""

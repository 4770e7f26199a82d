"""`hil campaign`: one firmware against many plants, faults and targets. Only `pool` needs Dask.

The **box** gives a range for each uncertain key, and a **point** is one draw from it. A **run** is one point with one
set of faults on one target, and goes through every case of the rig.
"""

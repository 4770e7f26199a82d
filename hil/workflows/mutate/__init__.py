"""`hil mutate`: firmware with realistic defects, and whether the rig's requirements catch each."""

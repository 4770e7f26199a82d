"""`hil replay`: logged signals through the firmware, on any target, in place of a simulated plant."""

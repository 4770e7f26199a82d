"""What each command does: one module or folder for each, and the planning and running of a case that they share."""

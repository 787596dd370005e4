"""Any player as a competition bot: a light front end, and programs compiled ahead of time."""

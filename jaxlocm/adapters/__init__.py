"""The game behind other libraries' interfaces. Each needs the extra of its name."""

OBSERVATION_BOUND = 2.0**15  # health and stats have no cap, so the flat vector can leave [-1, 1]

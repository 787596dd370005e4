"""Tools for game designers: card power, balancing and evolved draft values."""

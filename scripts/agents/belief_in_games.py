"""What the belief is worth: `AGENT+reply` plays the same search with the crude belief.

    python scripts/agents/belief_in_games.py AGENT GAMES

Both build the agent's own deck, so the crude belief has the right cards. It does not know which of
them have been played, or which are likely to be held.
"""

import sys

import jaxlocm
from jaxlocm.player import Sees

SEED = 7


if len(sys.argv) != 3 or not sys.argv[2].isdecimal():
    sys.exit(__doc__)
jaxlocm.configure_jax()
try:
    player = jaxlocm.load_agent(sys.argv[1]).player(reply=True)
    crude = player._replace(sees=Sees.POSITION)
    print(f"The belief wins {jaxlocm.evaluate(player, crude, int(sys.argv[2]), seed=SEED)}")
except jaxlocm.JaxlocmError as error:
    sys.exit(f"error: {error}")

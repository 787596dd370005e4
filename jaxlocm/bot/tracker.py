"""TEMP"""

from jaxlocm.bot.responder import Tracker as Tracker

"""Solve an initial value problem panel by panel, choosing each width from the last panel's error.

Start at `march`. Delays and events are each a folder, and reach the march through `Feature`.
"""

from .cursor import Steering
from .delays.channels import Delays, WithHistory, empty_trail, extended, with_delays
from .events.resets import last_fired, resets_at
from .events.rules import EventRules, Events, time_of_ending
from .march import march

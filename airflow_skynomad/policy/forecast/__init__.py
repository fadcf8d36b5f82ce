"""The forecast is the default policy. It picks the machine with the lowest expected cost of work.

The cheapest spot price is not always the cheapest way to finish. A machine that is soon preempted
wastes its cold start, its egress and its unsaved work. And when nothing cheap has capacity, waiting
may beat launching, but it uses up time before the deadline. So each decision has three steps:

1. `outlook.py` predicts, from past launches and preemptions, how long a machine will last in each
   zone and how often the zone will have capacity.
2. `prospects.py` turns that into each offer's expected price per hour of saved work. It also
   estimates the *value of work*: what an hour of work will cost if the job leaves it for later.
   With much slack that is near the cheapest spot price, and with little it rises to on-demand or
   above.
3. `policy.py` launches on an offer whose price is below that value, and otherwise waits. It moves a
   running job only when the saving should pay for the move.

`limit.py` caps what trying spot may lose, and `saving.py` decides how often the job should save.
The deadline does not rest on any of these predictions: the safety net in `policy/rules.py` keeps
it.
"""

from airflow_skynomad.policy.forecast.policy import Forecast

__all__ = ["Forecast"]

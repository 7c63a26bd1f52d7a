"""What the responses that were not made would have paid, for a simulated subject who makes them.

Data record only the outcome of the response made. Any other is drawn from the rewards that the
same option gave at about the same time, which follows schedules that drift or reverse. Where the
correct response is known, the option must also have been equally correct.
"""

import numpy as np

from cvvb_core.arrays import Floats, Ints
from cvvb_core.model.history import Feedback
from cvvb_core.model.trials import Trials

# Chosen, not tuned. A subject's own rewards serve if there are this many, since which option is
# the better one may differ between subjects; and the draw is among so many to each side in time.
_ENOUGH, _NEIGHBOURS = 5, 10


def possible_rewards(feedback: Feedback, events: Trials, rng: np.random.Generator) -> Floats:
    """(event, response) rewards, known wherever feedback would be given."""
    rewards = feedback.reward.copy()
    if feedback.complete:
        return rewards
    known = ~np.isnan(rewards)
    # A response that got no reward shows that the trial has no feedback.
    wanted = ~known & (known.any(axis=1) | (events.outcome < 0))[:, None]
    option, size = feedback.option, int(feedback.option.max()) + 1
    right = np.zeros_like(option)
    if events.correct is not None:
        right += np.arange(option.shape[1]) == events.correct[:, None]
    arm = 2 * option + right
    own = arm + 2 * size * events.subject.codes[:, None]
    assert events.position is not None
    time = np.broadcast_to(events.position[:, None], option.shape)
    for group, least in ((own, _ENOUGH), (arm, 1), (option, 1), (0 * option, 1)):
        if wanted.any():
            donor = _donors(group[known], time[known], group[wanted], time[wanted], least, rng)
            rewards[wanted] = np.append(feedback.reward[known], np.nan)[donor]
            wanted &= np.isnan(rewards)
    return rewards


def _donors(
    group: Ints, time: Ints, own: Ints, when: Ints, least: int, rng: np.random.Generator
) -> Ints:
    """For each of `own`, a member of that group near in time; or −1 if it has too few."""
    span = max(time.max(initial=0), when.max()) + 1
    order = np.lexsort([rng.random(len(time)), time, group])
    keys = (group * span + time)[order]
    first, end = (np.searchsorted(keys, (own + k) * span) for k in (0, 1))
    early, late = (np.searchsorted(keys, own * span + when + k) for k in (0, 1))
    low, high = np.maximum(early - _NEIGHBOURS, first), np.minimum(late + _NEIGHBOURS, end)
    drawn = low + (rng.random(len(own)) * (high - low)).astype(np.int64)
    return np.where(end - first >= least, np.append(order, -1)[drawn], -1)

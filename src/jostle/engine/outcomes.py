"""What the user should know about the reactions that a run did not carry out."""

from collections.abc import Collection, Sequence

from jostle.kernels.chemistry.commit import CROWDED, DONE, FORESTALLED, WALLED
from jostle.kernels.runtime.vector import Array
from jostle.setup.kinetics import Channel, by_pair
from jostle.setup.pair_properties import Pair
from jostle.setup.plans import Notes
from jostle.setup.rooms import MOSTLY_OPEN, Rooms

_LARGE_SHARE, _SATURATED_SHARE, _MADE_UP_SHARE = 0.05, 0.1, 0.6
# Evenly spread neighbours block up to about this many times their share of the volume.
_BLOCKED_PER_VOLUME = 15.0


def review(
    channels: Sequence[Channel],
    outcomes: Array,
    rooms: Rooms,
    volume_fraction: float,
    made_up_for: Collection[Pair],
) -> Notes:
    """`outcomes` has a row for each channel."""
    notes, rows = Notes(), dict(zip(channels, outcomes, strict=True))
    tried = {channel: row[[DONE, WALLED, CROWDED]].sum() for channel, row in rows.items()}
    for channel, row in rows.items():
        start = f"of the events of '{channel.label}' did not happen, since a product"
        # The calibration of a reversible reaction makes up for what its walls refuse.
        is_made_up = bool(channel.reverse and channel.reactants) and (
            bool(channel.venue.inside) or rooms.share(channel) >= MOSTLY_OPEN
        )
        if (share := _share(row[WALLED], tried[channel], _LARGE_SHARE)) and not is_made_up:
            notes.warn(
                f"{share:.0%} {start} would have been beyond one of its walls. So it ran that much "
                "below its rate."
            )
        if (share := _share(row[CROWDED], tried[channel], _LARGE_SHARE)) and not channel.exchange:
            text = f"{share:.0%} {start} was blocked by its neighbours."
            if channel.reverse or share < _LARGE_SHARE + _BLOCKED_PER_VOLUME * volume_fraction:
                notes.notice(text)
            else:
                notes.warn(
                    f"{text} That is more than the volume which they fill explains: molecules are "
                    "made faster than they move out of the way, so it ran below its rate."
                )
    for pair, rivals in by_pair(channels).items():
        most = _MADE_UP_SHARE if pair in made_up_for else _SATURATED_SHARE
        lost = sum(rows[channel][FORESTALLED] for channel in rivals)
        if share := _share(lost, lost + sum(tried[one] for one in rivals), most):
            notes.warn(
                f"'{rivals[0].label}' was saturated: {share:.0%} of its events found a reactant "
                "already used up in the same step, so it may have run that much too slowly. "
                "Shorten run.dt."
            )
    return notes


def _share(count: int, total: int, threshold: float) -> float:
    """Zero unless it is above the threshold by three standard errors."""
    return count / total if count > threshold * total + 3 * (threshold * total) ** 0.5 + 2 else 0.0

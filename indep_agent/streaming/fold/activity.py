"""What a block proves about the silence of the source topics. `monitoring.silence` judges it."""

from indep_agent.monitoring.silence import Activity
from indep_agent.streaming.fold.progress import Progress
from indep_agent.streaming.wire.blocks import Block
from indep_agent.topology.topics import matches


def activities_of(
    names: tuple[str, ...], by_topic: bool, progress: Progress, block: Block
) -> dict[str | None, Activity]:
    """After a whole block, the activity of each topic with these names or patterns, or of all as one."""
    topics = sorted(topic for topic in {*progress.topics, *block.views} if matches(names, topic))
    each = {topic: _activity_of(topic, progress, block) for topic in topics}
    if by_topic:
        return dict(each.items())
    if not (watches := [activity for topic, activity in each.items() if topic in block.views]):
        return {}
    read_at = max(activity.read_at for activity in each.values())
    times = [activity.event_time for activity in each.values() if activity.event_time is not None]
    checked_at = max(min(activity.checked_at for activity in watches), read_at)
    watched_for = min(checked_at - read_at, *(activity.watched_for for activity in watches))
    return {None: Activity(read_at, max(times, default=None), checked_at, watched_for)}


def _activity_of(topic: str, progress: Progress, block: Block) -> Activity:
    """A topic is known to be quiet only if its ends have not moved, and the shard has folded up to them."""
    by_id, view = progress.topics.get(topic, {}), block.views.get(topic)
    # A topic that is created again has had no record by that.
    known = [reached for partitions in by_id.values() for reached in partitions.values()]
    read_at = max((reached.read_at or 0 for reached in known), default=0)
    event_time = max((each.time for each in known if each.time and not each.tentative), default=None)
    if view is not None and view.unchanged is not None:
        (first, last), folded = view.unchanged, by_id.get(view.id, {})
        if all(number in folded and folded[number].offset == end for number, end in enumerate(view.ends)):
            return Activity(read_at, event_time, max(last, read_at), max(last - max(first, read_at), 0))
    return Activity(read_at, event_time, read_at, 0)

"""Which workers should hold a channel. Planning only marks holds as wanted; it orders nothing."""

from gapless_operator.core.model.graph import Channel, Hold, Pool, Worker


def plan_on(pool: Pool | None, channel: Channel, count: int) -> list[Hold]:
    """Want up to `count` holds in the pool, and no others. If the pool can offer none, nothing changes."""
    if pool is None:
        return []
    kept: list[Hold] = []
    spare: list[Hold] = []
    for hold in channel.holds:
        if pool.keeps(hold.worker) and (hold.wanted or not hold.stopping):
            (kept if hold.wanted else spare).append(hold)
    if len(kept) < count:
        # A hold that is already there costs no move.
        kept += spare
    if len(kept) > count:
        kept.sort(key=lambda hold: (not hold.records, not hold.wanted, hold.worker.load))
        del kept[count:]
    protocol = channel.claims[0].protocol
    while len(kept) < count and (worker := _next_holder(pool, protocol, kept)):
        kept.append(worker.attach(channel))
    if len(kept) > 1 and shares_node(kept) and (worker := pool.lightest(protocol, nodes=_nodes(kept))):
        crowded = [hold for hold in kept if sum(other.worker.node == hold.worker.node for other in kept) > 1]
        kept.remove(max(crowded, key=lambda hold: hold.worker.load))
        kept.append(worker.attach(channel))
    if kept:
        for hold in channel.holds:
            hold.worker.want(hold, hold in kept)
    return kept


def move(hold: Hold, to: Worker) -> None:
    hold.worker.want(hold, False)
    to.want(to.attach(hold.channel), True)


def shares_node(holds: list[Hold]) -> bool:
    nodes = _nodes(holds)
    return len(set(nodes)) < len(nodes)


def _nodes(holds: list[Hold]) -> list[str]:
    return [hold.worker.node for hold in holds if hold.worker.node]


def _next_holder(pool: Pool, protocol: str, kept: list[Hold]) -> Worker | None:
    if not kept:
        return pool.lightest(protocol)
    holders = [hold.worker for hold in kept]
    return pool.lightest(protocol, holders, _nodes(kept)) or pool.lightest(protocol, holders)

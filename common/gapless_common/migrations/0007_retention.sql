-- What keeps retention safe, and what the archive has lost. Times and lengths are nanoseconds.

-- The time of the sample that retention keeps because it was in force at the horizon. The largest bigint if an
-- earlier release has left the channel no sample at all.
ALTER TABLE channels ADD kept bigint;

-- The retention of each channel that has one. A topic with no other history shares the row of its wildcard.
CREATE TABLE retentions (
    channel text COLLATE "C" PRIMARY KEY,
    -- What its Subscription asks for.
    wanted bigint NOT NULL,
    -- The one in force. Null keeps everything.
    applied bigint,
    -- The value of `steady_clock.seen` at which `wanted` comes into force. Null once it has.
    due bigint
);
INSERT INTO retentions (channel, wanted, applied)
SELECT channel, nanoseconds, nanoseconds
FROM subscribed JOIN subscriptions ON name = subscription,
     LATERAL (SELECT (extract(epoch FROM retention) * 1000000000)::bigint) given(nanoseconds)
WHERE retention IS NOT NULL;

-- One row. See gapless_archive.compaction.clock.
CREATE TABLE steady_clock (
    time bigint NOT NULL,
    seen bigint NOT NULL DEFAULT 0,
    ahead bigint NOT NULL DEFAULT 0,
    ahead_for bigint NOT NULL DEFAULT 0
);
INSERT INTO steady_clock (time)
SELECT least((extract(epoch FROM now()) * 1000000000)::bigint, nullif(max(watermark), 0)) FROM sessions;

-- Samples that were stored, and whose file was given up.
CREATE TABLE losses (
    channel integer,
    -- No lost sample is before the first or after the last.
    first_time bigint,
    last_time bigint,
    -- The channel's first sample from `last_time` on, which ends the gap. Null until there is one.
    until bigint,
    -- Compaction copies it to a ledger file along with this write.
    write bigint NOT NULL,
    PRIMARY KEY (channel, first_time, last_time)
);
CREATE INDEX ON losses (until);
CREATE INDEX ON losses (write);

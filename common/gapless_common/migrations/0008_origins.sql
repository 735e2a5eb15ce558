-- What a new leader must know of the sources, and what workers have to say about a channel.

ALTER TABLE placements
    -- The server, and if need be the node, that the channel's holders keep to. Empty if its source does not say.
    ADD origin text NOT NULL DEFAULT '',
    -- A digest of the `spec.source` by which the name led there.
    ADD source text NOT NULL DEFAULT '',
    -- The origin before this one.
    ADD former_origin text NOT NULL DEFAULT '',
    ADD former_until timestamptz,
    -- [{"topic", "server", "text"}]
    ADD remarks jsonb NOT NULL DEFAULT '[]';

ALTER TABLE subscriptions
    -- The last Recipe by which a channel connected, and the digest of a later source by which none does.
    ADD working_recipe text NOT NULL DEFAULT '',
    ADD failed_source text NOT NULL DEFAULT '';

-- On Kubernetes, the last version of each Subscription and WorkerPool that the Master accepted.
CREATE TABLE last_good (
    kind text,
    name text,
    uid text NOT NULL,
    generation bigint NOT NULL,
    labels jsonb NOT NULL,
    -- JSON, as text: jsonb refuses a NUL character.
    spec text NOT NULL,
    PRIMARY KEY (kind, name)
);

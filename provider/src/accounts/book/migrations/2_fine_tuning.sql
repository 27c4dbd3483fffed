-- Datasets, whole or still arriving. Their bytes are in the object store.
CREATE TABLE files (
    id         TEXT PRIMARY KEY,
    customer   TEXT NOT NULL,
    -- When it was last uploaded or ordered on.
    used_at    BIGINT NOT NULL,
    size       BIGINT NOT NULL,
    state      TEXT NOT NULL
);
CREATE INDEX files_by_customer ON files (customer);

-- The queue, and its history. The chain says where each job's money is.
CREATE TABLE jobs (
    id          TEXT PRIMARY KEY,
    customer    TEXT NOT NULL,
    queued_ms   BIGINT NOT NULL,
    -- When the chain closed it, or -1 while it is open.
    closed_at   BIGINT NOT NULL,
    -- The customer sets these two. Only the holder of the job's lease writes its state.
    cancelled   BIGINT NOT NULL,
    deployed_on TEXT NOT NULL,
    state       TEXT NOT NULL
);
CREATE INDEX jobs_by_customer ON jobs (customer);
CREATE INDEX jobs_by_closing ON jobs (closed_at);

CREATE TABLE job_events (
    job    TEXT NOT NULL,
    number BIGINT NOT NULL,
    event  TEXT NOT NULL,
    PRIMARY KEY (job, number)
);

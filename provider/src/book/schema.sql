-- Format 1 of the book. Amounts can pass 64 bits, so they live in JSON as decimal strings.

-- The provider and deployment that this book belongs to.
CREATE TABLE identity (
    provider TEXT NOT NULL,
    chain_id TEXT NOT NULL,
    contract TEXT NOT NULL
);

CREATE TABLE accounts (
    customer TEXT PRIMARY KEY,
    state    TEXT NOT NULL,
    -- When a claim can wait no longer. NULL when there is nothing to claim.
    claim_by BIGINT
);
CREATE INDEX accounts_to_claim ON accounts (claim_by) WHERE claim_by IS NOT NULL;

CREATE TABLE grants (
    id       TEXT PRIMARY KEY,
    customer TEXT NOT NULL,
    state    TEXT NOT NULL,
    -- 1 while the grant can bring in money without a new voucher.
    active   INTEGER NOT NULL
);
CREATE INDEX active_grants ON grants (customer) WHERE active = 1;

-- A row here is what makes a header used.
CREATE TABLE requests (
    id          TEXT PRIMARY KEY,
    customer    TEXT NOT NULL,
    admitted_at BIGINT NOT NULL,
    deadline    BIGINT NOT NULL,
    running     INTEGER NOT NULL,
    receipt     TEXT
);
CREATE INDEX running_requests ON requests (customer) WHERE running = 1;

-- For SQLite and PostgreSQL alike. Amounts can pass 64 bits, so they are decimal strings, mostly
-- inside JSON. A released migration is never edited: its checksum is in every book.

-- One row: whose book this is, and how far it has followed the chain.
CREATE TABLE book (
    one      BIGINT PRIMARY KEY,
    provider TEXT NOT NULL,
    chain_id TEXT NOT NULL,
    contract TEXT NOT NULL,
    era      BIGINT NOT NULL,
    followed TEXT
);

CREATE TABLE accounts (
    customer TEXT PRIMARY KEY,
    state    TEXT NOT NULL,
    -- When a claim can wait no longer, or -1 when there is nothing to claim.
    claim_by BIGINT NOT NULL
);
CREATE INDEX accounts_to_claim ON accounts (claim_by) WHERE claim_by >= 0;

CREATE TABLE grants (
    id          TEXT PRIMARY KEY,
    customer    TEXT NOT NULL,
    state       TEXT NOT NULL,
    -- 1 while the grant can bring in money without a new voucher.
    active      BIGINT NOT NULL,
    ends_at     BIGINT NOT NULL,
    claim_block BIGINT NOT NULL
);
CREATE INDEX active_grants ON grants (customer) WHERE active = 1;
CREATE INDEX grants_by_end ON grants (ends_at);
CREATE INDEX grants_by_claim ON grants (claim_block);

-- A row here is what makes a header used.
CREATE TABLE requests (
    id          TEXT PRIMARY KEY,
    customer    TEXT NOT NULL,
    admitted_at BIGINT NOT NULL,
    -- Who is running it, or empty once it has ended.
    gateway     TEXT NOT NULL,
    reserved    TEXT NOT NULL,
    -- Empty while it runs, and when it was abandoned.
    receipt     TEXT NOT NULL
);
CREATE INDEX running_requests ON requests (gateway) WHERE gateway <> '';
CREATE INDEX requests_by_age ON requests (admitted_at);

-- Which gateways are alive, and who may use the wallet.
CREATE TABLE leases (
    name       TEXT PRIMARY KEY,
    holder     TEXT NOT NULL,
    expires_ms BIGINT NOT NULL
);

-- Blocks that a claim has read from, and that no gateway has yet found on its own chain.
CREATE TABLE witnesses (
    hash  TEXT PRIMARY KEY,
    block BIGINT NOT NULL
);

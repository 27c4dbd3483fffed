-- Amounts are decimal text of the smallest unit. A key of '' means none.
CREATE TABLE purchases (
    id INTEGER PRIMARY KEY,
    at INTEGER NOT NULL,
    key TEXT NOT NULL,
    market TEXT NOT NULL,
    seller TEXT NOT NULL,
    service TEXT NOT NULL,
    model TEXT NOT NULL,
    currency TEXT NOT NULL,
    -- What one unit of the currency counts for in budgets.
    worth TEXT NOT NULL,
    -- running, lost, failed: a routed request. open: any other. paid, settled: money spent.
    state TEXT NOT NULL,
    -- What it takes from budgets while it is running or lost.
    held TEXT NOT NULL DEFAULT '0',
    -- Who paid, and the market's id of the request.
    account TEXT,
    request TEXT,
    fee TEXT NOT NULL DEFAULT '0',
    input_tokens INTEGER NOT NULL DEFAULT 0,
    output_tokens INTEGER NOT NULL DEFAULT 0,
    -- A JSON object, in the market's own shape.
    proof TEXT NOT NULL DEFAULT '{}',
    UNIQUE (request, market)
);
CREATE INDEX purchases_by_time ON purchases (at);
CREATE INDEX purchases_held ON purchases (at) WHERE state IN ('running', 'lost');

-- Running sums in budget coins, so that a budget check reads no history.
CREATE TABLE totals (
    day INTEGER NOT NULL,
    key TEXT NOT NULL,
    market TEXT NOT NULL,
    seller TEXT NOT NULL,
    fees TEXT NOT NULL,
    signed TEXT NOT NULL,
    PRIMARY KEY (day, key, market, seller)
);
CREATE INDEX totals_by_key ON totals (key);

CREATE TABLE grants (
    account TEXT NOT NULL,
    id TEXT NOT NULL,
    message TEXT NOT NULL,
    -- Fees accepted on it before the journal knew it.
    earlier TEXT NOT NULL,
    PRIMARY KEY (account, id)
);

CREATE TABLE keys (
    name TEXT PRIMARY KEY,
    hash TEXT NOT NULL UNIQUE,
    budget TEXT,
    daily_limit TEXT,
    created_at INTEGER NOT NULL,
    revoked_at INTEGER
);

CREATE TABLE dropped (
    seller TEXT PRIMARY KEY COLLATE NOCASE,
    at INTEGER NOT NULL,
    reason TEXT NOT NULL
);

-- Secrets that name an account with a seller who may owe us a failed job.
CREATE TABLE credits (
    secret TEXT PRIMARY KEY,
    seller TEXT NOT NULL,
    -- Until when a purchase is using it.
    busy_until INTEGER NOT NULL,
    -- Whether its last payment went unserved.
    unserved INTEGER NOT NULL
);

-- What a market remembers between purchases, as its own JSON.
CREATE TABLE notes (name TEXT PRIMARY KEY, note TEXT NOT NULL);

PRAGMA user_version = 1;

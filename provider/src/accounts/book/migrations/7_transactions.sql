-- What the provider's wallet has had mined on the ledger's chain. Only reports read it.
CREATE TABLE transactions (
    hash     TEXT PRIMARY KEY,
    mined_at BIGINT NOT NULL,
    -- In the chain's own coin.
    cost     TEXT NOT NULL,
    -- For a payout, how much and to whom. Otherwise '0' and empty.
    paid_out TEXT NOT NULL,
    payee    TEXT NOT NULL
);
CREATE INDEX transactions_by_age ON transactions (mined_at);

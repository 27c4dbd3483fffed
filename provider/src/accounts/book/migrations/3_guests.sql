-- Customers and orders of other ways to pay than the ledger. Each `state` is its market's own JSON.

CREATE TABLE guest_accounts (
    market   TEXT NOT NULL,
    customer TEXT NOT NULL,
    state    TEXT NOT NULL,
    PRIMARY KEY (market, customer)
);

CREATE TABLE guest_orders (
    market     TEXT NOT NULL,
    id         TEXT NOT NULL,
    customer   TEXT NOT NULL,
    state      TEXT NOT NULL,
    -- When it may be forgotten, or -1 while it is open.
    keep_until BIGINT NOT NULL,
    PRIMARY KEY (market, id)
);
CREATE INDEX guest_orders_by_end ON guest_orders (keep_until);

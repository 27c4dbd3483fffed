-- Nothing here changes what format 1's statements do, since a process that uses them may be running.

-- On the ledger, the two halves of a proof are packed. Each adds its fields to `proof`.
ALTER TABLE purchases ADD COLUMN header BLOB;
ALTER TABLE purchases ADD COLUMN receipt BLOB;

-- A budget check reads this index alone.
DROP INDEX purchases_held;
CREATE INDEX purchases_held ON purchases (at, key, market, seller, state, held)
    WHERE state IN ('running', 'lost');

-- What was paid, by the day on which it began. These sums outlast their purchases.
CREATE TABLE days (
    day INTEGER NOT NULL,
    key TEXT NOT NULL,
    seller TEXT NOT NULL,
    model TEXT NOT NULL,
    currency TEXT NOT NULL,
    account TEXT NOT NULL,
    -- paid or settled
    state TEXT NOT NULL,
    purchases INTEGER NOT NULL,
    input_tokens INTEGER NOT NULL,
    output_tokens INTEGER NOT NULL,
    fee TEXT NOT NULL,
    PRIMARY KEY (day, key, seller, model, currency, account, state)
) WITHOUT ROWID;

-- The purchases that are paid, and not in `days` yet.
CREATE TABLE unsummed (purchase INTEGER PRIMARY KEY);
INSERT INTO unsummed SELECT id FROM purchases WHERE state IN ('paid', 'settled');
CREATE TRIGGER purchase_paid AFTER UPDATE OF state ON purchases
    WHEN new.state IN ('paid', 'settled') AND old.state NOT IN ('paid', 'settled')
    BEGIN INSERT INTO unsummed VALUES (new.id); END;

CREATE TABLE tabs (
    id INTEGER PRIMARY KEY,
    key TEXT NOT NULL UNIQUE,
    -- Random for each turn that has written it, so that a copy in memory can be told to be current.
    stamp INTEGER NOT NULL,
    -- The tab's JSON, without its tickets.
    head TEXT NOT NULL
);

CREATE TABLE tickets (
    tab INTEGER NOT NULL,
    -- It counts up, which keeps the tickets of running requests on few pages.
    number INTEGER NOT NULL,
    -- A JSON list of the chat id and the ticket.
    ticket TEXT NOT NULL,
    PRIMARY KEY (tab, number)
) WITHOUT ROWID;

PRAGMA user_version = 2;

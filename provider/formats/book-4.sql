-- A book as format 4 wrote it. Every later version must open it whole.
BEGIN TRANSACTION;
CREATE TABLE _sqlx_migrations (
    version BIGINT PRIMARY KEY,
    description TEXT NOT NULL,
    installed_on TIMESTAMP NOT NULL DEFAULT CURRENT_TIMESTAMP,
    success BOOLEAN NOT NULL,
    checksum BLOB NOT NULL,
    execution_time BIGINT NOT NULL
);
INSERT INTO "_sqlx_migrations" VALUES(1,'book','2026-12-21 09:56:52',1,X'29C744C6132DD9FB5DC31E8E28DE3B885FD63B3FE56F3D18D5FC86DE818031FBFC26F330C624EE545AA09D5AD4508F71',2572615);
INSERT INTO "_sqlx_migrations" VALUES(2,'fine tuning','2026-12-21 09:56:52',1,X'6E685B3B949738FA9E2B4C19C7536F1D400DE97A2FE814CC364C30DEB3312C39489B976B3707C923314BB6A5B41B31F0',1543491);
INSERT INTO "_sqlx_migrations" VALUES(3,'guests','2026-12-21 09:56:52',1,X'EE967FB8CB25E2E75322462E2EE59107144591B6898D388B581795D69F48856037C269C99CAAE392654D34FA68FE1B2F',2059089);
INSERT INTO "_sqlx_migrations" VALUES(4,'flowing','2026-12-21 09:56:52',1,X'BDF2F6245E01DCD650E45CA65B7F51E562BDF9955B4E1454AB3B2B657D724BE9EE800ED333479C26DFA477A0690BF58D',1093690);
CREATE TABLE accounts (
    customer TEXT PRIMARY KEY,
    state    TEXT NOT NULL,
    -- When a claim can wait no longer, or -1 when there is nothing to claim.
    claim_by BIGINT NOT NULL
);
INSERT INTO "accounts" VALUES('0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266','{"billed":"0","debt":"0","reserved":"8519000000000000","last_answer":0,"balance":"100000000000000000","pending_refund":"0","unconfirmed":"0","acknowledged_signer":"0xdc5df51c14a0e95bae0001c0b22a9a1df70802a2","epoch":0,"read":{"era":1,"block":7},"changed":{"era":1,"block":7}}',-1);
CREATE TABLE book (
    one      BIGINT PRIMARY KEY,
    provider TEXT NOT NULL,
    chain_id TEXT NOT NULL,
    contract TEXT NOT NULL,
    era      BIGINT NOT NULL,
    followed TEXT
);
INSERT INTO "book" VALUES(1,'0xde0831B2414d752aAb9e7F75Af0E05605bc15b67','31337','0xc5B2E29BDD6f6D1b58C32a14f8a6C163C6e4ABEb',1,'{"era":1,"block":7,"hash":"0xa362d8def1298478352fdfff360c1ce11ac3167e34ff4ac8ba8f2b12dbfd2b08"}');
CREATE TABLE files (
    id         TEXT PRIMARY KEY,
    customer   TEXT NOT NULL,
    -- When it was last uploaded or ordered on.
    used_at    BIGINT NOT NULL,
    size       BIGINT NOT NULL,
    state      TEXT NOT NULL
);
CREATE TABLE grants (
    id          TEXT PRIMARY KEY,
    customer    TEXT NOT NULL,
    state       TEXT NOT NULL,
    -- 1 while the grant can bring in money without a new voucher.
    active      BIGINT NOT NULL,
    ends_at     BIGINT NOT NULL,
    claim_block BIGINT NOT NULL
);
INSERT INTO "grants" VALUES('0x8d10716e29ea61ce81320b220d24ac68bf3fa5ba95925a4d41d722384044818a','0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266','{"id":"0x8d10716e29ea61ce81320b220d24ac68bf3fa5ba95925a4d41d722384044818a","payment":{"grant":{"message":{"user":"0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266","provider":"0xde0831b2414d752aab9e7f75af0e05605bc15b67","device":"0x34cf89ff877678f41f0e250bb497e5097025a2f2","cap":"100000000000000000000000","expiry":1800439012,"epoch":0},"signature":"0xd35a2d1bd97a03e3a6daf3d3ecbed653f24883b856e507e1ad9079f1917f3cea4c0b739013a54346139986c837d2180a9890a72ddd196a51047bcd6b1331cebf1c"},"total":"8519000000000000","terms":"0x7710996b39cd061756c422eb48aed6a18b67af65989c48583ac12a79fd78760d","signature":"0x9a127928ae1e351da57f96d205d3be005c1ac8acaed6d8505171b9453f2670dd3944ad73b6c5adf18c3ff63d4cfa9dcaaaa735bda86866550d3f29ef709d8aae1c"},"billed":"0","allotted":"0","waived":"0","claimed":"0","settling":false,"registered":false,"ends_at":1800439012,"read":{"era":1,"block":7},"claim_block":0}',1,1800439012,0);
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
CREATE TABLE job_events (
    job    TEXT NOT NULL,
    number BIGINT NOT NULL,
    event  TEXT NOT NULL,
    PRIMARY KEY (job, number)
);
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
CREATE TABLE leases (
    name       TEXT PRIMARY KEY,
    holder     TEXT NOT NULL,
    expires_ms BIGINT NOT NULL
);
INSERT INTO "leases" VALUES('gateway-d93e289315264dd8','gateway-d93e289315264dd8',1797847032644);
CREATE TABLE requests (
    id          TEXT PRIMARY KEY,
    customer    TEXT NOT NULL,
    admitted_at BIGINT NOT NULL,
    -- Who is running it, or empty once it has ended.
    gateway     TEXT NOT NULL,
    reserved    TEXT NOT NULL,
    -- Empty while it runs, and when it was abandoned.
    receipt     TEXT NOT NULL
, flowing TEXT NOT NULL DEFAULT '');
INSERT INTO "requests" VALUES('chatcmpl-713eb80f8cec5f0f3913b6f03096a80d72684b5831555abd6d3909aa570b17f3','0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266',1797847012,'gateway-d93e289315264dd8','8519000000000000','','{"price":"4000000000000","credit":"0","allowed":{"output":2049,"cut":null}}');
CREATE TABLE witnesses (
    hash  TEXT PRIMARY KEY,
    block BIGINT NOT NULL
);
CREATE INDEX accounts_to_claim ON accounts (claim_by) WHERE claim_by >= 0;
CREATE INDEX active_grants ON grants (customer) WHERE active = 1;
CREATE INDEX grants_by_end ON grants (ends_at);
CREATE INDEX grants_by_claim ON grants (claim_block);
CREATE INDEX running_requests ON requests (gateway) WHERE gateway <> '';
CREATE INDEX requests_by_age ON requests (admitted_at);
CREATE INDEX files_by_customer ON files (customer);
CREATE INDEX jobs_by_customer ON jobs (customer);
CREATE INDEX jobs_by_closing ON jobs (closed_at);
CREATE INDEX guest_orders_by_end ON guest_orders (keep_until);
COMMIT;

-- A book as format 5 wrote it. Every later version must open it whole.
BEGIN TRANSACTION;
CREATE TABLE _sqlx_migrations (
    version BIGINT PRIMARY KEY,
    description TEXT NOT NULL,
    installed_on TIMESTAMP NOT NULL DEFAULT CURRENT_TIMESTAMP,
    success BOOLEAN NOT NULL,
    checksum BLOB NOT NULL,
    execution_time BIGINT NOT NULL
);
INSERT INTO "_sqlx_migrations" VALUES(1,'book','2026-12-24 10:57:53',1,X'29C744C6132DD9FB5DC31E8E28DE3B885FD63B3FE56F3D18D5FC86DE818031FBFC26F330C624EE545AA09D5AD4508F71',5565773);
INSERT INTO "_sqlx_migrations" VALUES(2,'fine tuning','2026-12-24 10:57:53',1,X'6E685B3B949738FA9E2B4C19C7536F1D400DE97A2FE814CC364C30DEB3312C39489B976B3707C923314BB6A5B41B31F0',16459944);
INSERT INTO "_sqlx_migrations" VALUES(3,'guests','2026-12-24 10:57:53',1,X'EE967FB8CB25E2E75322462E2EE59107144591B6898D388B581795D69F48856037C269C99CAAE392654D34FA68FE1B2F',1726653);
INSERT INTO "_sqlx_migrations" VALUES(4,'flowing','2026-12-24 10:57:53',1,X'BDF2F6245E01DCD650E45CA65B7F51E562BDF9955B4E1454AB3B2B657D724BE9EE800ED333479C26DFA477A0690BF58D',1115269);
INSERT INTO "_sqlx_migrations" VALUES(5,'no waivers','2026-12-24 10:57:53',1,X'5187FDF1C1045C6DDD245CBFB720A5746479185B9E67D067D7E6713A07042378584998E85AE5295C7EDCB36D751B3657',761406);
CREATE TABLE accounts (
    customer TEXT PRIMARY KEY,
    state    TEXT NOT NULL,
    -- When a claim can wait no longer, or -1 when there is nothing to claim.
    claim_by BIGINT NOT NULL
);
INSERT INTO "accounts" VALUES('0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266','{"billed":"613000000000000","debt":"0","reserved":"0","last_answer":1798109919,"balance":"100000000000000000","pending_refund":"0","unlocks_at":0,"unconfirmed":"0","acknowledged_signer":"0xbfa5824e77c9a273d92c59b4fe116826160b5cba","epoch":0,"read":{"era":1,"block":5,"time":1798109875},"changed":{"era":1,"block":5,"time":1798109875},"gas_loss":"0"}',1800701875);
CREATE TABLE book (
    one      BIGINT PRIMARY KEY,
    provider TEXT NOT NULL,
    chain_id TEXT NOT NULL,
    contract TEXT NOT NULL,
    era      BIGINT NOT NULL,
    followed TEXT
);
INSERT INTO "book" VALUES(1,'0x70997970C51812dc3A010C7d01b50e0d17dc79C8','31337','0xb484211Abc68d13905CD2f7434aF74183234fF1c',1,'{"era":1,"block":5,"hash":"0x12ce6dd6f0778e16e85593fc455342c8a26215799417e24fe7e5be2657954bf4","time":1798109875,"skipped_to":3}');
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
INSERT INTO "grants" VALUES('0xe6a96d3625fb00c265b916c71df454f00de15667d51c2e0030a45fe84a4584a3','0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266','{"id":"0xe6a96d3625fb00c265b916c71df454f00de15667d51c2e0030a45fe84a4584a3","payment":{"grant":{"message":{"user":"0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266","provider":"0x70997970c51812dc3a010c7d01b50e0d17dc79c8","device":"0x1ffe8af43527d175335253a92c29a1af7c3bdc25","cap":"100000000000000000000000","expiry":1800701875,"epoch":0},"signature":"0x6810e6dcc606bda5e4a53c5491efb4f4d94bea71caed2679140826a5a644bcb339584771402af2cea215eae8c0ae4efb60f5c1ee5f255b0fb695c481ac1e10101c"},"total":"613000000000000","terms":"0x0000000000000000000000000000000000000000000000000000000000000000","signature":"0xe6ba8cfea48ed3b14fe7a50291a9ef33739032c77d1347c5a3db52c96f9aaee81351700828761f1b72d5e4fd3b9f7ba9b9b6a4f547941ed0d0844095b2a7de101b"},"billed":"613000000000000","allotted":"613000000000000","claimed":"0","settling":false,"registered":false,"ends_at":1800701875,"read":{"era":1,"block":5,"time":1798109875},"claim_block":0}',1,1800701875,0);
CREATE TABLE guest_accounts (
    market   TEXT NOT NULL,
    customer TEXT NOT NULL,
    state    TEXT NOT NULL,
    PRIMARY KEY (market, customer)
);
INSERT INTO "guest_accounts" VALUES('d4 definitions','0xfecf2e1573ba57e9a5bd2ef51e14929fabf574207fc1ad26e22a99a1f79fae14','1798109873');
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
INSERT INTO "leases" VALUES('gateway-089f0593480187c3','gateway-089f0593480187c3',1798109938965);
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
INSERT INTO "requests" VALUES('chatcmpl-458595efc990e8868cb58c5a6dbdeb43ef1428417aca9ab3900d0db403bf54bd','0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266',1798109875,'','4438000000000000','{"message":{"voucher":"0x32094984370bc7fde825b4c801f8ebb3220a05ac970a1eb49b046d115dbacf0b","model":"smollm2-135m","request":"0x4f5d70b702f3e9bc0cfed8e5e86d46a809b5d2cd2be5a8b1c96caf4202e2c39f","response":"0x8ded020988cd5623de3d5ceebbb7db0b164c217adb2b9f2a6fc1b873fbf343fe","answer":"0x66648b6b2709f2c2f337577b21b26495a85f480fb15948f73d83f8e3457e8dda","extras":"0xc5d2460186f7233c927e7db2dcc703c0e500b653ca82273b7bfad8045d85a470","inputTokens":37,"cachedTokens":0,"outputTokens":144,"inputPrice":"1000000000000","cachedInputPrice":"1000000000000","outputPrice":"4000000000000","fee":"613000000000000","outcome":"completed"},"signature":"0xb6d8cff32ec1cd4127e3aabbcfa3c05732fe3d961dc6a5ffc6a0a377e43202916b9342ac391d1239dca13af64717c01d4fa010a26cf8dbe58a2766bccc844e991b"}','');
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

-- A book as format 1 wrote it. Every later version must open it whole.
BEGIN TRANSACTION;
CREATE TABLE _sqlx_migrations (
    version BIGINT PRIMARY KEY,
    description TEXT NOT NULL,
    installed_on TIMESTAMP NOT NULL DEFAULT CURRENT_TIMESTAMP,
    success BOOLEAN NOT NULL,
    checksum BLOB NOT NULL,
    execution_time BIGINT NOT NULL
);
INSERT INTO "_sqlx_migrations" VALUES(1,'book','2026-12-20 07:31:24',1,X'29C744C6132DD9FB5DC31E8E28DE3B885FD63B3FE56F3D18D5FC86DE818031FBFC26F330C624EE545AA09D5AD4508F71',2680625);
CREATE TABLE accounts (
    customer TEXT PRIMARY KEY,
    state    TEXT NOT NULL,
    -- When a claim can wait no longer, or -1 when there is nothing to claim.
    claim_by BIGINT NOT NULL
);
INSERT INTO "accounts" VALUES('0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266','{"billed":"563000000000000","debt":"0","reserved":"0","last_answer":1797751889,"balance":"99949000000000000","pending_refund":"0","unconfirmed":"0","acknowledged_signer":"0xbfa5824e77c9a273d92c59b4fe116826160b5cba","epoch":0,"read":{"era":1,"block":6},"changed":{"era":1,"block":5}}',1800343884);
CREATE TABLE book (
    one      BIGINT PRIMARY KEY,
    provider TEXT NOT NULL,
    chain_id TEXT NOT NULL,
    contract TEXT NOT NULL,
    era      BIGINT NOT NULL,
    followed TEXT
);
INSERT INTO "book" VALUES(1,'0x70997970C51812dc3A010C7d01b50e0d17dc79C8','31337','0x61480b9200E6EF3ecb0D67596c7E2b7D26CD6A6C',1,'{"era":1,"block":6,"hash":"0x898d43c9ec5c97689290b92da68e387c4b957e8fcf3874b77b6dd230ce2d95a1"}');
CREATE TABLE grants (
    id          TEXT PRIMARY KEY,
    customer    TEXT NOT NULL,
    state       TEXT NOT NULL,
    -- 1 while the grant can bring in money without a new voucher.
    active      BIGINT NOT NULL,
    ends_at     BIGINT NOT NULL,
    claim_block BIGINT NOT NULL
);
INSERT INTO "grants" VALUES('0xb1a46120ca68d2a9b2c2a6ac6a4002a742811231d36a8c6084c2c6cb34ad676b','0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266','{"id":"0xb1a46120ca68d2a9b2c2a6ac6a4002a742811231d36a8c6084c2c6cb34ad676b","payment":{"grant":{"message":{"user":"0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266","provider":"0x70997970c51812dc3a010c7d01b50e0d17dc79c8","device":"0xc096bae47dcc81e8e930189a4481c5ccbfc9a8ce","cap":"1000000000000000000","expiry":1800343884,"epoch":0},"signature":"0xc78988a3a9c1f88425f3c8da6ecf4cdc51ad3b2dbe50d2d9673187e0dc24e6482fad8b38cbc1434de168d2b348a0f0e237ebc8a345425f3e99b4cc71f23231f31b"},"total":"563000000000000","terms":"0x0000000000000000000000000000000000000000000000000000000000000000","signature":"0x6d5b7c6578e610957d2493d7bf91b4fb3c7efa449c19409f5ed1354e91a63cc52dd16d3bc51e252b5f8078798d45df2aff2120678a3b673849490966bbf2761d1b"},"billed":"563000000000000","allotted":"563000000000000","waived":"0","claimed":"51000000000000","settling":false,"registered":true,"ends_at":1800343884,"read":{"era":1,"block":6},"claim_block":6}',1,1800343884,6);
CREATE TABLE leases (
    name       TEXT PRIMARY KEY,
    holder     TEXT NOT NULL,
    expires_ms BIGINT NOT NULL
);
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
INSERT INTO "requests" VALUES('chatcmpl-a2f113d3401b8a3aebc2cee28f3e675f809e012ae1a98104cd8c74e06677d5b8','0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266',1797751885,'','377000000000000','{"message":{"voucher":"0x87eecbb2360ca1a4663e7b0f6aaae1b654f8650453ccfae36ed63c43c4c49996","model":"smollm2-135m","request":"0x770297d0fb232a643d09ad139f405a4af51100396bff5ca08e035d9ebf87effa","response":"0x6b9afbaf0c9553b753268cf8d5e3d5b91f818d5a68d44953a5698e25c13dbbef","answer":"0x9a14d3e0923531c5d889864474b26bf8b3eaaa3a490d917ac818fa760d766a4b","extras":"0xc5d2460186f7233c927e7db2dcc703c0e500b653ca82273b7bfad8045d85a470","inputTokens":31,"cachedTokens":0,"outputTokens":5,"inputPrice":"1000000000000","cachedInputPrice":"1000000000000","outputPrice":"4000000000000","fee":"51000000000000","outcome":"completed"},"signature":"0xe16d1bbbf2ab48642bdc5f5af1af1685a856fd63bf32a994708f2e23c92895f84a8ee30657e11d8d5879f3db608d161ed67644908f35dda151a2416276dca1de1b"}');
INSERT INTO "requests" VALUES('chatcmpl-e9a1d833969fec0e433176732b285ac3ba36874a51f4d0e782ef2c8502627186','0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266',1797751886,'','377000000000000','{"message":{"voucher":"0x536cda9d07daf0861e948c541cc552caf3d457845ae42a12dc57212b8a29d802","model":"smollm2-135m","request":"0x770297d0fb232a643d09ad139f405a4af51100396bff5ca08e035d9ebf87effa","response":"0x754338524b9080e1beda3cc7a03689ad8c412df25c9e200700034b4e56e9576e","answer":"0xb972d74c8838552bbb19e55b0206d5ff875486325ced3b50b063e809986580fd","extras":"0xc5d2460186f7233c927e7db2dcc703c0e500b653ca82273b7bfad8045d85a470","inputTokens":31,"cachedTokens":30,"outputTokens":5,"inputPrice":"1000000000000","cachedInputPrice":"1000000000000","outputPrice":"4000000000000","fee":"51000000000000","outcome":"completed"},"signature":"0x8d279ec1b927e5a7cd50efc2cce07b666edb3eebd5c6c20908864a4db01189324e3b147058d58adeee129be692c3796cca9881bc61552b67742f9362922ca7621b"}');
INSERT INTO "requests" VALUES('chatcmpl-8ce5a2e6d8c25878399d5a851ee7f5c5df22a75da64e6e4e072b1ceebfa5a1b2','0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266',1797751887,'','1335000000000000','{"message":{"voucher":"0x3065548a85a85b5da3882d052cbe5206f871cdeaa5bf2f20cf6fc12c5269c6e7","model":"smollm2-135m","request":"0xfaa4392024b3ffa1e978a6012ecf7adb2c070b28a75678cc16907ea0c0f4a96a","response":"0xf2db79c1ce07e8293f26d0ea3dc72d5a67c4b78cda5d6dd0cfc62848fd416b47","answer":"0x8daa1273cf4a7c0da5213e7c416630d7c6aa49dc9498e1a9c17b0202e2192c2d","extras":"0xc5d2460186f7233c927e7db2dcc703c0e500b653ca82273b7bfad8045d85a470","inputTokens":37,"cachedTokens":24,"outputTokens":106,"inputPrice":"1000000000000","cachedInputPrice":"1000000000000","outputPrice":"4000000000000","fee":"461000000000000","outcome":"completed"},"signature":"0x8fe1ea7634681c2c6c265a41d1b7d769d13900293f6e6ba64e6e6a4b82cb6c300939f2e7909ecf9c597424722b12f3ecfc157eae875561d2890ee2afc47a16691c"}');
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
COMMIT;

BEGIN TRANSACTION;
CREATE TABLE dropped (
    seller TEXT PRIMARY KEY COLLATE NOCASE,
    at INTEGER NOT NULL,
    reason TEXT NOT NULL
);
INSERT INTO "dropped" VALUES('0x3C44CdDdB6a900fa2b585dd299e03d12FA4293BC',1797803000,'the answer is not the one that the provider signed');
CREATE TABLE grants (
    account TEXT NOT NULL,
    id TEXT NOT NULL,
    message TEXT NOT NULL,
    -- Fees accepted on it before the journal knew it.
    earlier TEXT NOT NULL,
    PRIMARY KEY (account, id)
);
INSERT INTO "grants" VALUES('31337-9c38e1d0990fe7a56a578f0c3570679490d45476-f39fd6e51aad88f6f4ce6ab8827279cfffb92266','0xc30f19ab27d50db4abc80844a00e051529b4c32aeb09bbdca5515b396c595ba6','{"cap":"1000000000000000000","device":"0x1356acdf8580539d3777661834be74fc7a0b06bf","epoch":0,"expiry":1800394986,"provider":"0x70997970c51812dc3a010c7d01b50e0d17dc79c8","user":"0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266"}','0');
CREATE TABLE keys (
    name TEXT PRIMARY KEY,
    hash TEXT NOT NULL UNIQUE,
    budget TEXT,
    daily_limit TEXT,
    created_at INTEGER NOT NULL,
    revoked_at INTEGER
);
INSERT INTO "keys" VALUES('editor','0x2aa2c1635b061b701ea8ff2579de1d1f2bd0f7c873c95d35986395069ea797ec','1000000000000000000',NULL,1797802985,NULL);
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
INSERT INTO "purchases" VALUES(1,1797802986,'editor','infertab','0x70997970C51812dc3A010C7d01b50e0d17dc79C8','chat','smollm2-135m','eip155:31337','1000000000000000000','paid','1356000000000000','31337-9c38e1d0990fe7a56a578f0c3570679490d45476-f39fd6e51aad88f6f4ce6ab8827279cfffb92266','chatcmpl-b13fe0a5a585cea240a9ee1fa42afb49a49b5214ff434461201d91010f92cb4a','373000000000000',37,84,'{"chainId":31337,"contract":"0x9c38e1d0990fe7a56a578f0c3570679490d45476","header":{"payment":{"grant":{"message":{"cap":"1000000000000000000","device":"0x1356acdf8580539d3777661834be74fc7a0b06bf","epoch":0,"expiry":1800394986,"provider":"0x70997970c51812dc3a010c7d01b50e0d17dc79c8","user":"0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266"},"signature":"0x76693cede90301d27cd897e6a97ec8ac36cb0b44abd4b62bb9055a057d6e090d498c5922b0c0298e9ffd000b1c57d6e967c3e9f29efc3eca7d693a988d9edcdb1c"},"signature":"0x60e9460ed8571fa0ae0a754b8ed08aa02c9684c77a522c40813ba4b60dec66f762660cdd1c7ca0223d208f9cfb7c638b351898649f744b67be5294eb1ccf2b111b","terms":"0x28b3a142cd2e9fabc069b4f073fd5a895f396334f01ffc81d85ebe685323e8aa","total":"18000000000000"},"terms":{"body":"0x20594f7b07bade09c9713a4709b729ea4f9c9010de01eacae68d198da9bc9503","cachedInputPrice":"1000000000000","deadline":1797803586,"inputPrice":"1000000000000","nonce":"0x95975866ac6566fc6a950bc81a21b9c29babcd95eb634cddb9ec7a396f3cc42a","outputPrice":"4000000000000","service":"chat"}},"receipt":{"message":{"answer":"0xd4b7239db26ab6d6446df69b561cd90f69c704c83eab7ee7b89de5cd5212810e","cachedInputPrice":"1000000000000","cachedTokens":0,"extras":"0xc5d2460186f7233c927e7db2dcc703c0e500b653ca82273b7bfad8045d85a470","fee":"373000000000000","inputPrice":"1000000000000","inputTokens":37,"model":"smollm2-135m","outcome":"completed","outputPrice":"4000000000000","outputTokens":84,"request":"0x20594f7b07bade09c9713a4709b729ea4f9c9010de01eacae68d198da9bc9503","response":"0x9302f1fa4f339928d1c53c03fc6808f92a927b239ac9ab445a0d3e3581aa0b24","voucher":"0x9b1ae44bb1c54d10c59e3f83c7f2beb767865fb7c8f7ac6570044af1b6ff3b57"},"signature":"0xf1317af77e459d5b75823528ef22f320f0d909920f2a60a15f9f4f4055969a505ec7901ba9d5d874f5a259aef36aa58be32621a3cd4a182f25706fda7e4bf4051b"},"signer":"0xbfa5824e77c9a273d92c59b4fe116826160b5cba"}');
CREATE TABLE totals (
    day INTEGER NOT NULL,
    key TEXT NOT NULL,
    market TEXT NOT NULL,
    seller TEXT NOT NULL,
    fees TEXT NOT NULL,
    signed TEXT NOT NULL,
    PRIMARY KEY (day, key, market, seller)
);
INSERT INTO "totals" VALUES(20807,'editor','infertab','0x70997970C51812dc3A010C7d01b50e0d17dc79C8','373000000000000','373000000000000');
CREATE INDEX purchases_by_time ON purchases (at);
CREATE INDEX purchases_held ON purchases (at) WHERE state IN ('running', 'lost');
CREATE INDEX totals_by_key ON totals (key);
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
COMMIT;
PRAGMA user_version = 1;

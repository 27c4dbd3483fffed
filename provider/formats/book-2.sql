-- A book as format 2 wrote it. Every later version must open it whole.
BEGIN TRANSACTION;
CREATE TABLE _sqlx_migrations (
    version BIGINT PRIMARY KEY,
    description TEXT NOT NULL,
    installed_on TIMESTAMP NOT NULL DEFAULT CURRENT_TIMESTAMP,
    success BOOLEAN NOT NULL,
    checksum BLOB NOT NULL,
    execution_time BIGINT NOT NULL
);
INSERT INTO "_sqlx_migrations" VALUES(1,'book','2026-12-20 13:58:34',1,X'29C744C6132DD9FB5DC31E8E28DE3B885FD63B3FE56F3D18D5FC86DE818031FBFC26F330C624EE545AA09D5AD4508F71',9943941);
INSERT INTO "_sqlx_migrations" VALUES(2,'fine tuning','2026-12-20 13:58:34',1,X'6E685B3B949738FA9E2B4C19C7536F1D400DE97A2FE814CC364C30DEB3312C39489B976B3707C923314BB6A5B41B31F0',10802831);
CREATE TABLE accounts (
    customer TEXT PRIMARY KEY,
    state    TEXT NOT NULL,
    -- When a claim can wait no longer, or -1 when there is nothing to claim.
    claim_by BIGINT NOT NULL
);
CREATE TABLE book (
    one      BIGINT PRIMARY KEY,
    provider TEXT NOT NULL,
    chain_id TEXT NOT NULL,
    contract TEXT NOT NULL,
    era      BIGINT NOT NULL,
    followed TEXT
);
INSERT INTO "book" VALUES(1,'0x70997970C51812dc3A010C7d01b50e0d17dc79C8','31337','0x2c5d160CF9F1243d61A4BDECD46f32aE58eF97c1',1,'{"era":1,"block":13,"hash":"0xb198700bfc5e10f957a7a7e3c8ee1c42eb52891fefb1abb9c5456e35cdfcb754"}');
CREATE TABLE files (
    id         TEXT PRIMARY KEY,
    customer   TEXT NOT NULL,
    -- When it was last uploaded or ordered on.
    used_at    BIGINT NOT NULL,
    size       BIGINT NOT NULL,
    state      TEXT NOT NULL
);
INSERT INTO "files" VALUES('file-70e737aa66c36d0f164138e2e9264db535d52fad','0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266',1797775191,5344,'{"user":"0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266","content":{"root":"0x2dc1b91ad603f9e9325618a3572b376e694688716f9307b9678394c177d354bd","size":5344},"filename":"facts.jsonl","created_at":1797775168,"summary":{"examples":32,"most_tokens":12832},"counts":{"0x1ebe9fbc80c53119166b2bd5b9e63d055419aea5807f15851ec54ce671a3ead1 2048":{"tokens":1788,"truncated":0}}}');
CREATE TABLE grants (
    id          TEXT PRIMARY KEY,
    customer    TEXT NOT NULL,
    state       TEXT NOT NULL,
    -- 1 while the grant can bring in money without a new voucher.
    active      BIGINT NOT NULL,
    ends_at     BIGINT NOT NULL,
    claim_block BIGINT NOT NULL
);
CREATE TABLE job_events (
    job    TEXT NOT NULL,
    number BIGINT NOT NULL,
    event  TEXT NOT NULL,
    PRIMARY KEY (job, number)
);
INSERT INTO "job_events" VALUES('ftjob-4c66f5cb5565fd620c0734d5acadb1d0a6114999a35f05023d63dc5e08396bf9',1,'{"number":1,"createdAt":1797775191,"message":"Training begins","metrics":null}');
INSERT INTO "job_events" VALUES('ftjob-4c66f5cb5565fd620c0734d5acadb1d0a6114999a35f05023d63dc5e08396bf9',2,'{"number":2,"createdAt":1797775219,"message":"Step 1/24: training loss 1.8976","metrics":{"step":1,"steps":24,"loss":1.8976175785064695}}');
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
INSERT INTO "jobs" VALUES('ftjob-4c66f5cb5565fd620c0734d5acadb1d0a6114999a35f05023d63dc5e08396bf9','0xf39Fd6e51aad88F6F4ce6aB8827279cffFb92266',1797775191152,1797775301,0,'','{"order":{"user":"0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266","provider":"0x70997970c51812dc3a010c7d01b50e0d17dc79c8","signer":"0xbfa5824e77c9a273d92c59b4fe116826160b5cba","service":"fine-tuning","fee":"10728000000000000","dataset":{"root":"0x2dc1b91ad603f9e9325618a3572b376e694688716f9307b9678394c177d354bd","size":5344},"model":"0x1ebe9fbc80c53119166b2bd5b9e63d055419aea5807f15851ec54ce671a3ead1","parameters":"0x1d18b96843554efd1177a6d3a870f2b162bd854fbc927baaa7d44459c7a29328","acceptBy":1797776091,"deadline":1797861591,"share":1000,"collectTime":259200,"encryptionKey":"0x03b94e4559ce92219b12c049bd154293055845a06e2abf7126d74a3fc20e4bb678","nonce":"0xa14eb99087f5ac229f9106a2b41ac429cdb7febe88c154a81a39aaeab32f91f7"},"model":"smollm2-135m","parameters":{"num_train_epochs":3,"per_device_train_batch_size":4,"gradient_accumulation_steps":1,"learning_rate":0.0005,"warmup_steps":0,"weight_decay":0.0,"max_length":2048,"lora_rank":8,"lora_alpha":16,"lora_dropout":0.0,"seed":0},"tokens":1788,"created_at":1797775191,"status":"succeeded","attempts":1,"latest":{"step":24,"steps":24,"loss":0.004152102395892143},"deliverable":{"root":"0x02f9d4940a616bc0188064bf5657b694b6e5c5867199f5ca3364a23b665217c3","size":9829257},"error":null,"finished_at":1797775299}');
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
COMMIT;

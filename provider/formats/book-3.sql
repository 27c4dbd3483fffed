-- A book as format 3 wrote it. Every later version must open it whole.
BEGIN TRANSACTION;
CREATE TABLE _sqlx_migrations (
    version BIGINT PRIMARY KEY,
    description TEXT NOT NULL,
    installed_on TIMESTAMP NOT NULL DEFAULT CURRENT_TIMESTAMP,
    success BOOLEAN NOT NULL,
    checksum BLOB NOT NULL,
    execution_time BIGINT NOT NULL
);
INSERT INTO "_sqlx_migrations" VALUES(1,'book','2026-12-21 04:39:11',1,X'29C744C6132DD9FB5DC31E8E28DE3B885FD63B3FE56F3D18D5FC86DE818031FBFC26F330C624EE545AA09D5AD4508F71',1194382);
INSERT INTO "_sqlx_migrations" VALUES(2,'fine tuning','2026-12-21 04:39:11',1,X'6E685B3B949738FA9E2B4C19C7536F1D400DE97A2FE814CC364C30DEB3312C39489B976B3707C923314BB6A5B41B31F0',950087);
INSERT INTO "_sqlx_migrations" VALUES(3,'guests','2026-12-21 04:39:11',1,X'EE967FB8CB25E2E75322462E2EE59107144591B6898D388B581795D69F48856037C269C99CAAE392654D34FA68FE1B2F',823358);
CREATE TABLE accounts (
    customer TEXT PRIMARY KEY,
    state    TEXT NOT NULL,
    -- When a claim can wait no longer, or -1 when there is nothing to claim.
    claim_by BIGINT NOT NULL
);
INSERT INTO "accounts" VALUES('0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266','{"billed":"729000000000000","debt":"0","reserved":"0","last_answer":1797827961,"balance":"100000000000000000","pending_refund":"0","unconfirmed":"0","acknowledged_signer":"0xbfa5824e77c9a273d92c59b4fe116826160b5cba","epoch":0,"read":{"era":1,"block":5},"changed":{"era":1,"block":5}}',1800419958);
CREATE TABLE book (
    one      BIGINT PRIMARY KEY,
    provider TEXT NOT NULL,
    chain_id TEXT NOT NULL,
    contract TEXT NOT NULL,
    era      BIGINT NOT NULL,
    followed TEXT
);
INSERT INTO "book" VALUES(1,'0x70997970C51812dc3A010C7d01b50e0d17dc79C8','31337','0x530cc0364881c45E12F0e86E41dffAF32ddE4992',1,'{"era":1,"block":5,"hash":"0xbb98ceece40f42d7817c286b64102c99fa2d3368b0fa2f4c5c5a74cc51a6dc25"}');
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
INSERT INTO "grants" VALUES('0xb028d1263641d3cd9fecdf18580da7f147e914c59029cefbbd9918e999092125','0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266','{"id":"0xb028d1263641d3cd9fecdf18580da7f147e914c59029cefbbd9918e999092125","payment":{"grant":{"message":{"user":"0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266","provider":"0x70997970c51812dc3a010c7d01b50e0d17dc79c8","device":"0x77c052d2ddea217456f76f4042eb6054551d1fa0","cap":"1000000000000000000","expiry":1800419958,"epoch":0},"signature":"0x1d3b5a1f94dbd6ef6a854663a9fa5f27df534bf272f890bba92bc8306db003677fafcce1b4d5481e0e0bb7ccec4723bd38a2709c269f385cad72cf57c55ff6231c"},"total":"729000000000000","terms":"0x0000000000000000000000000000000000000000000000000000000000000000","signature":"0x7e09d8b55e55811b20892315e9d696b6a5f0a8b39e861581340934bf870ee3f460c119b740fe3f835db9a42494cbd71fb6562e60faeda2ffc27745982177da671b"},"billed":"729000000000000","allotted":"729000000000000","waived":"0","claimed":"0","settling":false,"registered":false,"ends_at":1800419958,"read":{"era":1,"block":5},"claim_block":0}',1,1800419958,0);
CREATE TABLE guest_accounts (
    market   TEXT NOT NULL,
    customer TEXT NOT NULL,
    state    TEXT NOT NULL,
    PRIMARY KEY (market, customer)
);
INSERT INTO "guest_accounts" VALUES('d4 definitions','0xfecf2e1573ba57e9a5bd2ef51e14929fabf574207fc1ad26e22a99a1f79fae14','1797827951');
INSERT INTO "guest_accounts" VALUES('lightning','key 7a7093c8192ff6c43788b7fd895e05f33a5b7f43f5e0b0669f711218b5e4bec0','{"credit":280}');
CREATE TABLE guest_orders (
    market     TEXT NOT NULL,
    id         TEXT NOT NULL,
    customer   TEXT NOT NULL,
    state      TEXT NOT NULL,
    -- When it may be forgotten, or -1 while it is open.
    keep_until BIGINT NOT NULL,
    PRIMARY KEY (market, id)
);
INSERT INTO "guest_orders" VALUES('lightning','61c981986b36d499ca06252284b33b9ace5d5a14a4eb8eeeb09643984facd35f','4e313205cb3c5640d39d8dd3b38548b7d9c3716541398594c0407daf9b022a64','{"id":"61c981986b36d499ca06252284b33b9ace5d5a14a4eb8eeeb09643984facd35f","account":"4e313205cb3c5640d39d8dd3b38548b7d9c3716541398594c0407daf9b022a64","job":{"door":"nip174","client":"8b0b85d07c2b44f697fa5fe029be5c6c5f67ae6953b6f6c19513d738b58f307f"},"price":3000,"invoice":"lnbcrt30n1p4j3tt0xqzfvpp5mxt4r4ks3rnncppeqq0g358hrhfv8fpmpr7h06evm447665pexfqsp52uxgptlrvcdyxx3wl6l4mxjqzxd3yxe755a9x3yyxqvwruyj9jfq9qrsgqcqzysdzjd9hxvetjw3skygrnd9kh2mrpw3jkggrhv9kxcet5yq5xumeqwfjkzmpqd4hkuete9yazq6twvejhyarpvglj7h5wf5ngg25ggqexjvqr0f09qxvppwuhfmqmlk0j9v8suyfkep095wuphnpvxumf80n6datynjz3rlxak2qalf7j5w9urn4592zvqpvvxjqc","preimage":"0x6be8214492deedf2d00039b4c855101aa02930dac447c8788c7094454eb49a4a","held":true,"stage":{"done":{"unused":0,"result":null}},"placed_at":1797827951,"closed_at":1797827955}',1797914355);
INSERT INTO "guest_orders" VALUES('lightning','bbbd643866fa507ae0aff84eba7b6215764482f43d783221eb30ee39c1983b28','78d2ad3ebc0c3b10e053cdd847a28850aa447555ff3c5e647bfcb4338884fe62','{"id":"bbbd643866fa507ae0aff84eba7b6215764482f43d783221eb30ee39c1983b28","account":"78d2ad3ebc0c3b10e053cdd847a28850aa447555ff3c5e647bfcb4338884fe62","job":{"door":"nip105","service":"chat","body":"","zap":null},"price":1330,"invoice":"lnbcrt13300p1p4j3ttnxqzfvpp5hw7kgwrxlfg84c90lp8t57mzz4myfqh584uryg0txrhrnsvc8v5qsp5ykysd2wz3k53fk7rhg9l7zrdf89urlhqm3aj78fugq9kqgjhvw5q9qrsgqcqzysdzjd9hxvetjw3skygrnd9kh2mrpw3jkggrhv9kxcet5yq5xumeqwfjkzmpqd4hkuete9yazq6twvejhyarpvg45q45rygntmjq2gexxp0p6ss6he2nsrqadwz7apxcfwhgneg5sdpzmgxu902szhzxty3scsmm39lvfcnph36c3l6f30y62t2zd0vpcsq3qkjna","preimage":"0x59113edf120800c1d3777f9cba8d861080ed0e41d35f19566b8ca125ae454b67","held":true,"stage":{"done":{"unused":0,"result":{"body":"{\"choices\":[{\"finish_reason\":\"length\",\"index\":0,\"message\":{\"role\":\"assistant\",\"content\":\"A classic lateral thinking puzzle: What does\"}}],\"created\":1797827955,\"model\":\"smollm2-135m\",\"system_fingerprint\":\"b0-unknown\",\"object\":\"chat.completion\",\"usage\":{\"completion_tokens\":8,\"prompt_tokens\":37,\"total_tokens\":45,\"prompt_tokens_details\":{\"cached_tokens\":36}},\"id\":\"chatcmpl-79e7b9bce334dd1f082572fd77a077924f62c1669a571a69bc42632de6af07bd\",\"timings\":{\"cache_n\":36,\"prompt_n\":1,\"prompt_ms\":13.587,\"prompt_per_token_ms\":13.587,\"prompt_per_second\":73.59976448075366,\"predicted_n\":8,\"predicted_ms\":69.129,\"predicted_per_token_ms\":9.87557142857143,\"predicted_per_second\":101.25996325709903}}","receipt":"v1.eyJtZXNzYWdlIjp7InZvdWNoZXIiOiIweDc5ZTdiOWJjZTMzNGRkMWYwODI1NzJmZDc3YTA3NzkyNGY2MmMxNjY5YTU3MWE2OWJjNDI2MzJkZTZhZjA3YmQiLCJtb2RlbCI6InNtb2xsbTItMTM1bSIsInJlcXVlc3QiOiIweDZiMThmNGMyMjIzMjQyZTUyODU5MzFmMzVkNmMwN2I0YmM1M2QxOGY2Y2QzM2E1MTVhMTcyYWI0MWRlYWRmMjIiLCJyZXNwb25zZSI6IjB4MzM4NThmMmE0NzYzNTkzMzM4YzBiYTYzZDJkNWJjMzlmNzRmYWMwNzA4OWVhZTM3NWJjODE4YTExZmFhMjljZCIsImFuc3dlciI6IjB4Yzc5NjMzZTA1NmE1MTJjNzcxZDg2ZjFkODJhZDg3YWM5YTFiNTExZDVhYTMzYWUyOTNmZmI4ZGJiNDVkMTY2ZSIsImV4dHJhcyI6IjB4YzVkMjQ2MDE4NmY3MjMzYzkyN2U3ZGIyZGNjNzAzYzBlNTAwYjY1M2NhODIyNzNiN2JmYWQ4MDQ1ZDg1YTQ3MCIsImlucHV0VG9rZW5zIjozNywiY2FjaGVkVG9rZW5zIjozNiwib3V0cHV0VG9rZW5zIjo4LCJpbnB1dFByaWNlIjoiMCIsImNhY2hlZElucHV0UHJpY2UiOiIwIiwib3V0cHV0UHJpY2UiOiIwIiwiZmVlIjoiMCIsIm91dGNvbWUiOiJjb21wbGV0ZWQifSwic2lnbmF0dXJlIjoiMHhkNTUwYjQ1ZmUzODViMDYxZmE4ZDNlOGEwNmFjZTUzZDVkNzY5NDkxNWYwMDM2NzNjOWUwZmExMzc2NmVmNTA3MjAxYzdiNWM1ZWVmOWFlZWIxM2YyOGU1ZmExMGUzMjc3ODA4MzU1NWJmYzBiNTZmZDJhNGQ2YjVhOTg4OTZjYjFjIn0"}}},"placed_at":1797827955,"closed_at":1797827955}',1797914355);
INSERT INTO "guest_orders" VALUES('lightning','0e8431288c388fc2d4a609e50767cb58b156267dab9bbd9181d49fac1093ae40','4489f5d1332a32f65e78152f251717763aeff30e2a6d711506ff0dcdd2f0c9a0','{"id":"0e8431288c388fc2d4a609e50767cb58b156267dab9bbd9181d49fac1093ae40","account":"4489f5d1332a32f65e78152f251717763aeff30e2a6d711506ff0dcdd2f0c9a0","job":{"door":"nip174","client":"d953a3c2426ba6fe5cce19a62b845995c5cd3b61a1c87ec7ab9f8cb024bb75ab"},"price":3000,"invoice":"lnbcrt30n1p4j3tt5xqzfvpp5t8sdqdxtlakymxs72ha82fqq0vf95e6d70e0du9q4vr5hcn7ptqssp56a4rfgkelulgt0sukkxsyfs7e2mj3dg2d42h7q90kfsysspju4fs9qrsgqcqzysdzjd9hxvetjw3skygrnd9kh2mrpw3jkggrhv9kxcet5yq5xumeqwfjkzmpqd4hkuete9yazq6twvejhyarpvgzauz6d8szcuplz5e7ykvc7yym79sue0res2t4ychzqtapllsjj0r3er6d5ks9ayx3m5ehrlwr6pz3vwwe4dsg55dql0cee6g0lkespcprj37qs","preimage":"0x3deef32373eb97ddf67dd8f4b5e4a2ec108563031ee6dc90b78635ecae9e98d0","held":true,"stage":{"done":{"unused":0,"result":null}},"placed_at":1797827956,"closed_at":1797827957}',1797914357);
INSERT INTO "guest_orders" VALUES('lightning','5395220d4be32d920a1d58e8c90cea5c749fb71399ea882ebaf80ce8034da8b7','key 7a7093c8192ff6c43788b7fd895e05f33a5b7f43f5e0b0669f711218b5e4bec0','{"id":"5395220d4be32d920a1d58e8c90cea5c749fb71399ea882ebaf80ce8034da8b7","account":"key 7a7093c8192ff6c43788b7fd895e05f33a5b7f43f5e0b0669f711218b5e4bec0","job":{"door":"d4","call":{"id":"5395220d4be32d920a1d58e8c90cea5c749fb71399ea882ebaf80ce8034da8b7","pubkey":"7a7093c8192ff6c43788b7fd895e05f33a5b7f43f5e0b0669f711218b5e4bec0","created_at":1797827957,"kind":1,"tags":[["e","d77dcc1b97c5955e9b73b08416f11a819318919038a8c2c5e052b2202fd4589a"],["p","803443e7ba8307f39e8ad08d534b49375ec1403a4c5db3bfd5365d3bc7e3dfd1"],["salt","0x55fd0b46f7490dba6feb2a17f0b54e3003c480129176f26bb339718efa921844"]],"content":"{\"args\":{\"max_tokens\":8,\"prompt\":\"1, 2, 3,\"},\"max_iteration_cost\":10,\"max_total_cost\":2000,\"results\":1,\"version\":\"0.1.0\"}","sig":"ed8583f5113ae60585edca4204a77442753b8b8e3b6ffd6605077920c740748e7c6903e30d79b42572fc4ef767fefb7ae0c1b97d5ea58b019197932692f0eb87"}},"price":0,"invoice":null,"preimage":null,"held":false,"stage":"expired","placed_at":1797827957,"closed_at":1797827957}',1797829157);
INSERT INTO "guest_orders" VALUES('lightning','4dfcbd1d26600bcae83c2cd46d9f6f35c09e884930e3f13aaf9ab32ea09d1dee','key 7a7093c8192ff6c43788b7fd895e05f33a5b7f43f5e0b0669f711218b5e4bec0','{"id":"4dfcbd1d26600bcae83c2cd46d9f6f35c09e884930e3f13aaf9ab32ea09d1dee","account":"key 7a7093c8192ff6c43788b7fd895e05f33a5b7f43f5e0b0669f711218b5e4bec0","job":{"door":"deposit","zap":"{\"content\":\"\",\"created_at\":1797827957,\"id\":\"e3c385a735c16bd818bc83a50f97c782b1f5523fe8711bb28cbc7db632f94105\",\"kind\":9734,\"pubkey\":\"7a7093c8192ff6c43788b7fd895e05f33a5b7f43f5e0b0669f711218b5e4bec0\",\"sig\":\"480a454c2cf21c40dea74cf78593bddfc06482eef79390c644fb997708c67c1b53c5d5f3e06975e12d288f81f706601ced5633308329cac443d764b74fe3d58e\",\"tags\":[[\"e\",\"b3209c3191a0489bdb25c8e19113ec8a6ee54deb922852bebbc22c8b34b9cd0d\"],[\"p\",\"803443e7ba8307f39e8ad08d534b49375ec1403a4c5db3bfd5365d3bc7e3dfd1\"],[\"amount\",\"1000\"],[\"relays\",\"ws://127.0.0.1:37475/\"]]}"},"price":1000,"invoice":"lnbcrt10n1p4j3tt4xqzfvpp5fh7t68fxvq9u46pu9n2xm8m0xhqfazzfxr3lzw40n2ejagyarhhqsp5uanrg0h3fcnhcdtux6ymueyde285j5fphp0k3cuszt5ja7j5jdls9qrsgqcqzyshp593fern4qp7gmga60uuuap65ac0z67jf2jkm3zmdcf3s3ltt9edzqcxqnrn2s0mqwp9ped07jkes9aj3gvqeqwmy86k208w9twcys98wxcxh6jlckzgdxx7pr92r6a5y64weumkp0f5kl3wygekyh9feszggq609a80","preimage":"0x9d8711e2844f74cc6b2457e90bd2d8b5af5b545c24f4cf3e4235549072cb9b6e","held":false,"stage":{"done":{"unused":1000,"result":null}},"placed_at":1797827957,"closed_at":1797827957}',1797914357);
INSERT INTO "guest_orders" VALUES('lightning','6597bb74447d3637e683ab8c49dab9e4ffcd9852758567a479e9099a1256f77e','key 7a7093c8192ff6c43788b7fd895e05f33a5b7f43f5e0b0669f711218b5e4bec0','{"id":"6597bb74447d3637e683ab8c49dab9e4ffcd9852758567a479e9099a1256f77e","account":"key 7a7093c8192ff6c43788b7fd895e05f33a5b7f43f5e0b0669f711218b5e4bec0","job":{"door":"d4","call":{"id":"6597bb74447d3637e683ab8c49dab9e4ffcd9852758567a479e9099a1256f77e","pubkey":"7a7093c8192ff6c43788b7fd895e05f33a5b7f43f5e0b0669f711218b5e4bec0","created_at":1797827957,"kind":1,"tags":[["e","d77dcc1b97c5955e9b73b08416f11a819318919038a8c2c5e052b2202fd4589a"],["e","b3209c3191a0489bdb25c8e19113ec8a6ee54deb922852bebbc22c8b34b9cd0d"],["p","803443e7ba8307f39e8ad08d534b49375ec1403a4c5db3bfd5365d3bc7e3dfd1"],["salt","0x79327ae00aa1f8860a164d243866d03836c8abfb7e3bd7e9241a1566d90b7225"]],"content":"{\"args\":{\"max_tokens\":8,\"prompt\":\"1, 2, 3,\"},\"max_iteration_cost\":10,\"max_total_cost\":2000,\"results\":1,\"version\":\"0.1.0\"}","sig":"bee03e41ba49ff21b23946aa4a4204aa90cd58b3bff0a65051e05e8decd2e4327fa7746d72f1d8b1f3a18a7f49755b1db5700e270732fe43ad9dc31f17b88af3"}},"price":490,"invoice":null,"preimage":null,"held":false,"stage":{"done":{"unused":330,"result":null}},"placed_at":1797827957,"closed_at":1797827958}',1797914358);
INSERT INTO "guest_orders" VALUES('lightning','400edaa48142ffcbe7074b1c358878e47238ad09b8e60f4c183525f64a95146e','key 7a7093c8192ff6c43788b7fd895e05f33a5b7f43f5e0b0669f711218b5e4bec0','{"id":"400edaa48142ffcbe7074b1c358878e47238ad09b8e60f4c183525f64a95146e","account":"key 7a7093c8192ff6c43788b7fd895e05f33a5b7f43f5e0b0669f711218b5e4bec0","job":{"door":"d4","call":{"id":"400edaa48142ffcbe7074b1c358878e47238ad09b8e60f4c183525f64a95146e","pubkey":"7a7093c8192ff6c43788b7fd895e05f33a5b7f43f5e0b0669f711218b5e4bec0","created_at":1797827958,"kind":1,"tags":[["e","d77dcc1b97c5955e9b73b08416f11a819318919038a8c2c5e052b2202fd4589a"],["e","779e0d69127f59e3595cf54a9b7fe12f3f9d16f92a4f5029feb2ae520ca64d3b"],["p","803443e7ba8307f39e8ad08d534b49375ec1403a4c5db3bfd5365d3bc7e3dfd1"],["salt","0xd9dfd08118a1706c05f1f2df6e212eedfdbdb5fb1bf224652e4a9b49a43155f2"]],"content":"{\"args\":{\"max_tokens\":8,\"prompt\":\"1, 2, 3, 4, 5, 6\"},\"max_iteration_cost\":10,\"max_total_cost\":2000,\"results\":1,\"version\":\"0.1.0\"}","sig":"562b0b5356e96185d155f2eeb8d12f7d4ddb7d007d3070d16adc3ba52810600b545e517b8cac288a1fee8484223c9c7d26347ecd797aaa5b764c5ee43237a9b1"}},"price":510,"invoice":null,"preimage":null,"held":false,"stage":{"done":{"unused":270,"result":null}},"placed_at":1797827958,"closed_at":1797827958}',1797914358);
INSERT INTO "guest_orders" VALUES('lightning','21fc901c48c0fd90b835dccf5819214f98599487c8c861aa7843d0105d93fbd6','key 7a7093c8192ff6c43788b7fd895e05f33a5b7f43f5e0b0669f711218b5e4bec0','{"id":"21fc901c48c0fd90b835dccf5819214f98599487c8c861aa7843d0105d93fbd6","account":"key 7a7093c8192ff6c43788b7fd895e05f33a5b7f43f5e0b0669f711218b5e4bec0","job":{"door":"d4","call":{"id":"21fc901c48c0fd90b835dccf5819214f98599487c8c861aa7843d0105d93fbd6","pubkey":"7a7093c8192ff6c43788b7fd895e05f33a5b7f43f5e0b0669f711218b5e4bec0","created_at":1797827958,"kind":1,"tags":[["e","d77dcc1b97c5955e9b73b08416f11a819318919038a8c2c5e052b2202fd4589a"],["e","16cc9e08feb2753001a30295ac3fa2a0f9f8ff65f079ec5d7f3b6c26960bacf3"],["p","803443e7ba8307f39e8ad08d534b49375ec1403a4c5db3bfd5365d3bc7e3dfd1"],["salt","0x72dd0ed3b39a1c3cab093323764e33ac86f4323bb775c57dc5f1aacbf8ffc96f"]],"content":"{\"args\":{\"max_tokens\":8,\"prompt\":\"1, 2, 3, 4, 5, 6, 7, 8, \"},\"max_iteration_cost\":10,\"max_total_cost\":2000,\"results\":1,\"version\":\"0.1.0\"}","sig":"850a302bd7a31042854ca96930a5110d48e340e6da2504fc2830c501948bcb837ab80da24f373f6291ae9eb473a604b91fcc17fa33b484ac71a9cfe48c1c7134"}},"price":530,"invoice":null,"preimage":null,"held":false,"stage":{"done":{"unused":210,"result":null}},"placed_at":1797827958,"closed_at":1797827958}',1797914358);
INSERT INTO "guest_orders" VALUES('lightning','fe8b02c5c1616a7e2b70506348bddb711834427ebbeb04536ca666310d863e58','3383ac3d4a205781dcba945f4ba28dcf0b5ad96789644bfc5041809e0f48d941','{"id":"fe8b02c5c1616a7e2b70506348bddb711834427ebbeb04536ca666310d863e58","account":"3383ac3d4a205781dcba945f4ba28dcf0b5ad96789644bfc5041809e0f48d941","job":{"door":"nip105","service":"chat","body":"","zap":"{\"content\":\"{\\\"max_tokens\\\":4,\\\"messages\\\":[{\\\"content\\\":\\\"Hi\\\",\\\"role\\\":\\\"user\\\"}]}\",\"created_at\":1797827958,\"id\":\"d476a536fa1935f8981a1a3a6d387d8eec6517d1d44f674f455d2055f5db0a33\",\"kind\":9734,\"pubkey\":\"7a7093c8192ff6c43788b7fd895e05f33a5b7f43f5e0b0669f711218b5e4bec0\",\"sig\":\"5e283805bf56449225811d1a76acd0de5fcf1f905416ce1f3a90ae7c0dba91af877a31e8b0c9f9bdc3659761783a1c163e917dfd6cf5b9dfbcb32231dc390c09\",\"tags\":[[\"p\",\"803443e7ba8307f39e8ad08d534b49375ec1403a4c5db3bfd5365d3bc7e3dfd1\"],[\"a\",\"31402:803443e7ba8307f39e8ad08d534b49375ec1403a4c5db3bfd5365d3bc7e3dfd1:chat\"],[\"relays\",\"ws://127.0.0.1:37475/\"]]}"},"price":1180,"invoice":"lnbcrt11800p1p4j3ttkxqzfvpp5l69s93wpv948u2ms2p3530wmwyvrgsn7h04sg5mv5enrzrvx8evqsp5k3kvp2cx9dus9rldc77d4c68nsa3u668dx0vsuhuqf6m6gx30uls9qrsgqcqzyshp5kuahmfyj27sxfzatx98s708rl2n2lyu77pxns4vum008868sg30ssl87xnptnjqp2k9wueyynwftf8sepyewyx5xjffq9v4ujzhugqqxnuurx6ehg454z3vem9lgqlzs70ss70790g4lhu0dkuug7qcskhspny77pf","preimage":"0x6bf6021645b02378091bc768672ae1dd4c7a47b0dbfec88b013883a92186a9ae","held":false,"stage":{"done":{"unused":0,"result":{"body":"{\"choices\":[{\"finish_reason\":\"length\",\"index\":0,\"message\":{\"role\":\"assistant\",\"content\":\"Hello, I''s\"}}],\"created\":1797827958,\"model\":\"smollm2-135m\",\"system_fingerprint\":\"b0-unknown\",\"object\":\"chat.completion\",\"usage\":{\"completion_tokens\":4,\"prompt_tokens\":31,\"total_tokens\":35,\"prompt_tokens_details\":{\"cached_tokens\":24}},\"id\":\"chatcmpl-22a0655098d44f167d1c3669a8db0f21ad58a19b81147758126a03ea6b9e3ff7\",\"timings\":{\"cache_n\":24,\"prompt_n\":7,\"prompt_ms\":44.004,\"prompt_per_token_ms\":6.286285714285714,\"prompt_per_second\":159.07644759567313,\"predicted_n\":4,\"predicted_ms\":31.552,\"predicted_per_token_ms\":10.517333333333333,\"predicted_per_second\":95.08113590263692}}","receipt":"v1.eyJtZXNzYWdlIjp7InZvdWNoZXIiOiIweDIyYTA2NTUwOThkNDRmMTY3ZDFjMzY2OWE4ZGIwZjIxYWQ1OGExOWI4MTE0Nzc1ODEyNmEwM2VhNmI5ZTNmZjciLCJtb2RlbCI6InNtb2xsbTItMTM1bSIsInJlcXVlc3QiOiIweDk5NmJlOGE2YmE2Yzg2YThkZjNlYmMyYzRjNTk1YjYzZTcwNTk0YjcxMWFkYWZkY2Y4YTdlZDM3NzE3NzgyODkiLCJyZXNwb25zZSI6IjB4Mjk4NjgxNTdmZGVhYmI1MmM3OWM2NDM4ODIxNTQ1MDBmMjc2YTU5Y2Y2MjhhMjVhN2I5ZmRkNzRkYjA4YzY0MSIsImFuc3dlciI6IjB4NDM3MGQyNzc1YzA5ZjkwYWNlZGY3ZGZhZmY5MGNiYWQ2MjQ0ZGI2NjY4MmE2MGY0ZDBhZWU0NmZkY2ZkNTA0YyIsImV4dHJhcyI6IjB4YzVkMjQ2MDE4NmY3MjMzYzkyN2U3ZGIyZGNjNzAzYzBlNTAwYjY1M2NhODIyNzNiN2JmYWQ4MDQ1ZDg1YTQ3MCIsImlucHV0VG9rZW5zIjozMSwiY2FjaGVkVG9rZW5zIjoyNCwib3V0cHV0VG9rZW5zIjo0LCJpbnB1dFByaWNlIjoiMCIsImNhY2hlZElucHV0UHJpY2UiOiIwIiwib3V0cHV0UHJpY2UiOiIwIiwiZmVlIjoiMCIsIm91dGNvbWUiOiJjb21wbGV0ZWQifSwic2lnbmF0dXJlIjoiMHg2NGJjNWJlYzVmMTJlYTdlM2VjZTZhNDY1NTY3MGQ1MWY4MThmMmQzNjE5YjIxYWVlN2JlZDJhY2U2NmEzZDc4M2ZiYjY5OGU0NTNiNzQ5YmMwMGM0YzRlM2RhOTM3YWVmNmI3ZjUxNmE3YzZlYWMwMDJiODk0NTQ4MjIxMDFlYjFiIn0"}}},"placed_at":1797827958,"closed_at":1797827958}',1797914358);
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
INSERT INTO "requests" VALUES('chatcmpl-4cb582450644c9a5b470ae73486046af3b2daa62eb5b0cd4c6c06f3c4371271d','0xf39fd6e51aad88f6f4ce6ab8827279cfffb92266',1797827958,'','1366000000000000','{"message":{"voucher":"0x1ad97f3cb5f7a75c96c0dea8b7d431893be846e15c47e07c5bfc8cfe776566a9","model":"smollm2-135m","request":"0x4f5d70b702f3e9bc0cfed8e5e86d46a809b5d2cd2be5a8b1c96caf4202e2c39f","response":"0xe9bde1bf0620d08d2fad46dad8afffd1bc2e9fdf343af71f273e12c629be6663","answer":"0x190a0151561d483d5f60de6f178a6c789749d6a7dc67daad959a17bf7136183a","extras":"0xc5d2460186f7233c927e7db2dcc703c0e500b653ca82273b7bfad8045d85a470","inputTokens":37,"cachedTokens":24,"outputTokens":173,"inputPrice":"1000000000000","cachedInputPrice":"1000000000000","outputPrice":"4000000000000","fee":"729000000000000","outcome":"completed"},"signature":"0x536083814fb727122effe50bb04a05be649892dff0ad9cc3ee5472667a8bfbe85c8d02b4823b0ef1dec24a99b353d20cd0619a98871f2850e5e09f788098ad1f1c"}');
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

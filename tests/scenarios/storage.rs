//! Files on 0G Storage, on its real contracts. The nodes are stand-ins.

use std::{fs::File, process::Stdio, sync::Arc, time::Duration};

use infertab_bindings::SignerWallet;
use infertab_broker::Reach;
use infertab_protocol::{Amount, storage::Content, tuning::Stage};
use infertab_zerog::storage::{Payer, Plan, Storage};
use serde_json::json;

use crate::support::{namespace::offline, *};

const UPLOAD: [&str; 4] = ["storage", "upload", "ours", "--public"];
const FRAGMENT: &str = "--fragment-size=524288";
const SMALL_FRAGMENT: usize = 2 * SEGMENT;

fn fee_of(size: usize) -> Amount {
    Amount::from_units(1_000_000_000) * Content { size: size as u64, ..Content::default() }.chunks()
}

async fn start() -> (Anvil, StorageNetwork) {
    let anvil = Anvil::start().await;
    let network = StorageNetwork::on(&anvil, &[]).await;
    (anvil, network)
}

async fn upload(network: &StorageNetwork, flags: &[&str]) -> String {
    let run = network.cli.run(&[&UPLOAD[..], flags].concat()).await;
    assert_eq!(run.status, 0, "{run:?}");
    run.out.trim().into()
}

/// Each size goes from us to 0G's client and, with other bytes, from that to us.
async fn exchange(whole: &[usize], in_fragments: &[usize]) {
    let (_anvil, network) = start().await;
    let network = network.with_real_indexer().await;
    let sizes = whole.iter().map(|size| (*size, &[][..]));
    for (size, flags) in sizes.chain(in_fragments.iter().map(|size| (*size, &[FRAGMENT][..]))) {
        let (ours, roots) = (network.write("ours", size), upload(&network, flags).await);
        let count = if flags.is_empty() { 1 } else { size.div_ceil(SMALL_FRAGMENT) };
        assert_eq!(roots.split(',').count(), count);
        let flag = if count == 1 { "--root" } else { "--roots" };
        network.go(&["download", flag, &roots, "--file=copy", "--proof"]).await;
        assert!(network.take("copy") == ours, "{size}");

        let theirs = network.write("theirs", size);
        let log = network.go(&[&["upload", "--file=theirs"], flags].concat()).await;
        let said = log.lines().rfind(|line| line.contains("file uploaded")).expect(&log);
        let roots = said.rsplit_once("= ").unwrap().1.trim_end_matches(['"', ' ']);
        network.cli.json(&["storage", "download", roots, "copy"]).await;
        assert!(network.take("copy") == theirs, "{size}");
    }
}

#[tokio::test]
async fn we_and_0gs_go_client_read_each_others_files_through_the_real_indexer() {
    offline(exchange(&[SEGMENT + 1], &[SMALL_FRAGMENT + 1])).await;
}

#[tokio::test]
#[ignore = "runs 0G's Go client 36 times: run scripts/test --full"]
async fn that_holds_at_each_edge_of_a_chunk_a_segment_and_a_fragment() {
    let around = |edge: usize| [edge - 1, edge, edge + 1];
    let whole =
        [[1, 70_000, 1_400_000], around(256), around(SEGMENT), around(16 * SEGMENT)].concat();
    let in_fragments = [around(SMALL_FRAGMENT), around(2 * SMALL_FRAGMENT)].concat();
    offline(exchange(&whole, &in_fragments)).await;
}

#[tokio::test]
async fn an_upload_asks_before_it_publishes_and_pays_its_exact_fee_once_within_the_limit() {
    let (anvil, network) = start().await;
    let (cli, bytes, fee) = (&network.cli, network.write("ours", 300_000), fee_of(300_000));
    cli.run(&UPLOAD[..3]).await.fails_with("Give --public");
    let declined = cli.feed(&UPLOAD[..3], "n\n").await;
    declined.fails_with("nothing was uploaded");
    assert!(declined.err.contains(&format!("in the clear for {fee} 0G")), "{declined:?}");
    let limit = cli.with("INFERTAB_STORAGE_FEE_LIMIT", fee - Amount::from_units(1));
    limit.run(&UPLOAD).await.fails_with("--storage-fee-limit");
    cli.with("INFERTAB_ALLOW_PRIVATE_ADDRESSES", false)
        .run(&UPLOAD)
        .await
        .fails_with("private address");
    network.change(json!({"elsewhere": [2]})).await;
    cli.run(&UPLOAD).await.fails_with("different contracts");
    network.change(json!({"elsewhere": [], "down": [1, 3]})).await;
    cli.run(&UPLOAD).await.fails_with("do not hold every shard. Nothing was paid");
    assert_eq!((network.fees(&anvil).await, network.count("uploaded").await), (Amount::ZERO, 0));

    network.change(json!({"down": [1]})).await;
    let stored = cli.feed(&[&UPLOAD[..3], &["--json"]].concat(), "y\n").await.json();
    let root = Content::of(&bytes).unwrap().root;
    assert_eq!(stored, json!({"roots": [root], "size": 300_000, "fee": fee, "encrypted": false}));
    assert_eq!(limit.json(&UPLOAD).await["fee"], json!(Amount::ZERO));
    assert_eq!((network.fees(&anvil).await, network.count("uploaded").await), (fee, 2));

    let download = ["storage", "download", &root.to_string(), "copy"];
    cli.without("INFERTAB_ALLOW_PRIVATE_ADDRESSES")
        .run(&download)
        .await
        .fails_with("private address");
    cli.run(&[&download[..3], &["ours"]].concat()).await.fails_with("already exists");
    cli.run(&["storage", "download", &key(1).to_bytes().to_string(), "copy"])
        .await
        .fails_with("finds no node");
    cli.without("INFERTAB_PRIVATE_KEY").without("INFERTAB_NETWORK_RPC_URL").json(&download).await;
    assert!(network.take("copy") == bytes);
}

#[tokio::test]
async fn a_killed_upload_resumes_and_never_pays_twice() {
    let (anvil, network) = start().await;
    let (bytes, fee) = (network.write("ours", 24 * SEGMENT), fee_of(24 * SEGMENT));
    let spawn = || {
        network.cli.command(&UPLOAD).stderr(Stdio::null()).stdout(Stdio::null()).spawn().unwrap()
    };

    // First the payment waits for a block, and then the nodes have not noticed it.
    anvil.call("evm_setAutomine", json!([false])).await;
    network.change(json!({"blind": true, "quota": 18})).await;
    let mut run = spawn();
    eventually("the payment is sent", async || anvil.pool().await == 1).await;
    run.kill().await.unwrap();
    let mut run = spawn();
    tokio::time::sleep(Duration::from_secs(1)).await;
    anvil.call("evm_setAutomine", json!([true])).await;
    anvil.mine(25).await;
    tokio::time::sleep(Duration::from_secs(1)).await;
    run.kill().await.unwrap();
    let elsewhere =
        network.cli.with("INFERTAB_HOME", network.folder.path().join("other").display());
    assert!(elsewhere.feed(&UPLOAD[..3], "n\n").await.err.contains("for 0 0G"));

    network.change(json!({"blind": false})).await;
    let mut run = spawn();
    eventually("most segments are there", async || network.count("uploaded").await == 18).await;
    run.kill().await.unwrap();
    network.change(json!({"quota": 1000})).await;
    let root = upload(&network, &[]).await;
    let (sent, busy) = (network.count("uploaded").await, network.count("busy").await);
    assert!(sent <= 18 + 12 + 3 * busy && busy > 0, "one shard was whole, and {sent} were sent");
    assert_eq!((network.fees(&anvil).await, network.count("files").await), (fee, 1));
    network.cli.json(&["storage", "download", &root, "copy"]).await;
    assert!(network.take("copy") == bytes);
}

#[tokio::test]
async fn uploads_at_once_and_equal_fragments_pay_once() {
    let (anvil, network) = start().await;
    let path = network.folder.path().join("ours");
    network.write("ours", SEGMENT);
    let (one, other) = tokio::join!(network.cli.json(&UPLOAD), network.cli.json(&UPLOAD));
    let (fees, fee) = ([&one["fee"], &other["fee"]], fee_of(SEGMENT));
    assert!(fees.contains(&&json!(fee)) && fees.contains(&&json!(Amount::ZERO)), "{fees:?}");

    std::fs::write(&path, vec![7; 3 * SEGMENT]).unwrap();
    let plan = Plan::of(File::open(&path).unwrap(), SEGMENT as u64).await.unwrap();
    let storage = Storage::new(network.indexer.parse().unwrap(), Reach::Anywhere).unwrap();
    let mut payer = Payer::new(anvil.rpc.clone(), Arc::new(SignerWallet(key(1))));
    payer.fee_limit = fee;
    let upload = async || storage.upload(&plan, &payer, |_| {}).await.unwrap();
    let (one, other) = tokio::join!(upload(), upload());
    assert_eq!((one + other, network.fees(&anvil).await), (fee, fee + fee));
}

#[tokio::test]
async fn a_payment_is_found_whatever_height_a_node_reports_and_a_root_has_one_size() {
    let (anvil, network) = start().await;
    let storage = Storage::new(network.indexer.parse().unwrap(), Reach::Anywhere).unwrap();
    let storage = storage.patience(Duration::from_secs(1));
    let payer = Payer::new(anvil.rpc.clone(), Arc::new(SignerWallet(key(1))));
    let plan = async |bytes: &[u8]| {
        let mut file = tempfile::tempfile().unwrap();
        std::io::Write::write_all(&mut file, bytes).unwrap();
        Plan::of(file, SEGMENT as u64).await.unwrap()
    };
    let failure = async |plan| storage.upload(plan, &payer, |_| {}).await.unwrap_err().to_string();
    let (paid, shorter) = (plan(&[1, 0, 0]).await, plan(&[1, 0]).await);
    let zeros = plan(&vec![0; 2 * SEGMENT - 1]).await;

    network.change(json!({"blind": true})).await;
    assert!(failure(&paid).await.contains("is paid for"));
    for ahead in [json!([0, 1, 2, 3]), json!([0])] {
        network.change(json!({"ahead": ahead})).await;
        assert_eq!(storage.fee(&paid, &payer).await.unwrap(), Amount::ZERO);
        anvil.mine(3).await;
    }
    assert!(failure(&shorter).await.contains("names 3 bytes as well"));
    assert!(failure(&zeros).await.contains("names 262144 bytes as well"));

    anvil.mine(1001).await;
    network.change(json!({"ahead": []})).await;
    assert!(failure(&shorter).await.contains("blocks behind"));
    network.change(json!({"blind": false, "stuck": [0]})).await;
    eventually("the nodes read on", async || network.count("files").await == 1).await;
    assert!(failure(&shorter).await.contains("names 3 bytes as well"));
    assert_eq!(network.fees(&anvil).await, fee_of(3));
}

#[tokio::test]
async fn a_node_that_never_finishes_is_replaced_within_a_limit() {
    let (anvil, network) = start().await;
    network.write("ours", 2 * SEGMENT);
    let path = network.folder.path().join("ours");
    let plan = Plan::whole(File::open(&path).unwrap()).await.unwrap();
    let storage = Storage::new(network.indexer.parse().unwrap(), Reach::Anywhere).unwrap();
    let storage = storage.patience(Duration::from_secs(2));
    let payer = Payer::new(anvil.rpc.clone(), Arc::new(SignerWallet(key(1))));
    let failure = async || storage.upload(&plan, &payer, |_| {}).await.unwrap_err().to_string();

    network.change(json!({"forgetful": [0, 2]})).await;
    let message = failure().await;
    assert!(message.contains("is paid for") && message.contains("in 2 seconds"), "{message}");
    std::fs::write(&path, vec![1; 2 * SEGMENT]).unwrap();
    assert!(failure().await.contains("has changed since it was hashed"));

    network.write("ours", 2 * SEGMENT);
    network.change(json!({"forgetful": [0]})).await;
    let mut held = 0;
    assert_eq!(storage.upload(&plan, &payer, |bytes| held = bytes).await.unwrap(), Amount::ZERO);
    assert_eq!((held, network.fees(&anvil).await), (plan.size(), fee_of(2 * SEGMENT)));
}

#[tokio::test]
async fn a_download_passes_over_bad_nodes_resumes_and_never_leaves_a_wrong_file() {
    let (_anvil, network) = start().await;
    // With its last segment left off, it has as many chunks once it is padded, so all proofs pass.
    let (cli, bytes) = (&network.cli, network.write("ours", 17 * SEGMENT + 9));
    let root = upload(&network, &[]).await;
    let download = ["storage", "download", &root, "copy"];
    let is_absent = || !network.folder.path().join("copy").exists();

    network.change(json!({"corrupt": [0, 3]})).await;
    cli.json(&download).await;
    assert!(network.take("copy") == bytes && network.count("corrupted").await > 0);
    network.change(json!({"corrupt": [0, 2]})).await;
    cli.run(&download).await.fails_with("fails its proof");
    network.change(json!({"corrupt": [], "short": [0, 1, 2, 3]})).await;
    assert!(cli.run(&download).await.status == 1 && is_absent());
    network.change(json!({"short": [0, 1, 2]})).await;
    cli.json(&download).await;
    assert!(network.take("copy") == bytes);

    let break_off = async || {
        let quota = network.count("downloaded").await + 14;
        network.change(json!({"short": [], "quota": quota})).await;
        cli.run(&download).await.fails_with("run this again later");
        network.change(json!({"quota": 1000})).await;
        let mut files = std::fs::read_dir(network.folder.path()).unwrap().flatten();
        let draft = files.find(|file| file.file_name().to_string_lossy().ends_with(".part"));
        (quota, draft.filter(|_| is_absent()).unwrap().path())
    };
    let (before, draft) = break_off().await;
    let held = draft.metadata().unwrap().len() / SEGMENT as u64;
    cli.json(&download).await;
    assert!(network.take("copy") == bytes && held >= 6);
    assert_eq!(network.count("downloaded").await - before, 18 - held);

    std::fs::write(break_off().await.1, vec![7; SEGMENT + 5]).unwrap();
    assert!(cli.run(&download).await.err.contains("is removed") && is_absent());
    cli.json(&download).await;
    assert!(network.take("copy") == bytes);
}

#[tokio::test]
async fn an_encrypted_upload_needs_no_question_and_opens_for_its_wallet_alone() {
    let (_anvil, network) = start().await;
    let (cli, bytes) = (&network.cli, network.write("ours", 3 * SEGMENT));
    let upload = ["storage", "upload", "ours", "--encrypt", FRAGMENT];
    let (first, again) = (cli.run(&upload).await, cli.json(&upload).await);
    assert!(again["fee"] == "0" && network.holds(b"infertab") && !network.holds(&bytes[..8]));
    let size = again["size"].to_string();
    let download = ["storage", "download", first.out.trim(), "copy", "--decrypt", "--size", &size];
    let stranger = cli.with("INFERTAB_PRIVATE_KEY", key(2).to_bytes());
    stranger.run(&download).await.fails_with("cannot decrypt");
    assert_eq!(cli.json(&download).await["size"], 3 * SEGMENT);
    assert!(network.take("copy") == bytes);
}

#[tokio::test]
async fn a_job_takes_its_dataset_and_gives_its_model_through_storage_both_encrypted() {
    let mut world = World::idle_workshop("").await;
    let network = StorageNetwork::on(&world.anvil, &[]).await;
    let (user, cli) = (world.customer(1).await, Cli::of(&world).await);
    let cli = cli.with("INFERTAB_INDEXER", &network.indexer);
    std::fs::write(world.path("data.csv"), "text\nok a\na b c d e f g h\n").unwrap();
    let run = ["finetune", "run", "data.csv", "--model=base", "--yes", "--storage"];

    let mut gateway = Gateway::start(&world).await;
    world.front.point_at(&gateway.url);
    cli.run(&run).await.fails_with("does not use 0G Storage");
    assert_eq!(network.fees(&world.anvil).await, Amount::ZERO);
    Cli::terminate(&mut gateway.child).await;
    world.toml += &format!("[zerog_storage]\nindexer = \"{}\"\n", network.indexer);
    let gateway = Gateway::start(&world).await;
    world.front.point_at(&gateway.url);

    world.front.refuse(Some("/model"));
    let done = cli.run(&[&run[..], &["--json"]].concat()).await;
    let id = done.json()["id"].as_str().unwrap().to_owned();
    let seen = std::fs::read_to_string(world.path("data-adapter/adapter_config.json")).unwrap();
    assert!(seen.contains("a b c d e f g h") && !done.err.contains("warning"), "{done:?}");
    assert!(network.count("files").await == 2 && !network.holds(b"{"));
    world.assert_earned(&user, JOB_FEE).await;

    // With either the storage or the provider gone, the other has the model.
    world.front.refuse(None);
    network.change(json!({"down": [0, 1, 2, 3]})).await;
    let fetched = cli.run(&["finetune", "download", &id, "direct.enc", "--storage"]).await;
    assert!(fetched.status == 0 && fetched.err.contains("comes from the provider"), "{fetched:?}");
    network.change(json!({"down": []})).await;
    drop(gateway);
    cli.json(&["finetune", "download", &id, "stored.enc", "--storage"]).await;
    cli.json(&["finetune", "decrypt", &id, "stored.enc", "again"]).await;
}

/// A second gateway is asked for a model while the first one's payment waits for a block.
async fn publish_twice(is_restart: bool) {
    let mut world = World::idle_workshop("").await;
    let network = StorageNetwork::on(&world.anvil, &[]).await;
    world.toml += &format!("[zerog_storage]\nindexer = \"{}\"\n", network.indexer);
    let _postgres = if is_restart { None } else { Some(Postgres::start(&mut world).await) };
    let mut first = Gateway::start(&world).await;
    world.front.point_at(&first.url);
    let user = world.customer(1).await;
    let (id, tuning) = (world.job(&user, "ok a").await, user.fine_tuning());
    world.reaches(id, Stage::Delivered).await;
    eventually("the service is free", async || {
        !world.chain.tuning_service(world.provider, "tune").await.unwrap().occupied
    })
    .await;

    world.anvil.call("evm_setAutomine", json!([false])).await;
    tokio::select! {
        ended = tuning.publish(id) => panic!("{ended:?}"),
        () = eventually("the payment is sent", async || world.anvil.pool().await == 1) => {}
    }
    match is_restart {
        true => first.child.kill().await.unwrap(),
        false => world.toml = world.toml.replace("\"tune\"", "\"tune\"\nwork = \"second\""),
    }
    let second = Gateway::start(&world).await;
    world.front.point_at(&second.url);
    let mine = async {
        tokio::time::sleep(Duration::from_secs(3)).await;
        world.anvil.call("evm_setAutomine", json!([true])).await;
        world.anvil.mine(1).await;
    };
    let size = tokio::join!(tuning.publish(id), mine).0.unwrap().size;
    assert_eq!(network.fees(&world.anvil).await, fee_of(size as usize));
}

#[tokio::test]
async fn a_restarted_gateway_pays_for_a_model_once() {
    publish_twice(true).await;
}

#[tokio::test]
async fn two_gateways_on_one_book_pay_for_a_model_once() {
    publish_twice(false).await;
}

#[tokio::test]
async fn a_task_on_0g_has_its_dataset_checked_if_any_key_is_known_unless_it_goes_as_is() {
    let zerog = Zerog::idle().await;
    let (_tuner, provider) = resident(peer(&zerog.cli, "zerog_tuner.js", &[])).await;
    let (cli, path) = (zerog.cli.with("INFERTAB_SKIP_QUOTES", true), |it| zerog.world.path(it));
    std::fs::write(path("parameters"), r#"{"num_train_epochs": 1}"#).unwrap();
    zerog.run(&["deposit", "3"]).await;
    zerog.run(&["transfer", &provider, "1", "--fine-tuning"]).await;
    let create = async |row: &str, flags: &[&str]| {
        std::fs::write(path("data"), row).unwrap();
        let create = ["zerog", "finetune", "create", &provider, "data", "--model=tiny"];
        cli.run(&[&create[..], &["--parameters=parameters", "--json"], flags].concat()).await
    };
    let received = || std::fs::read_to_string(path("dataset.received")).unwrap();

    let rated = r#"{"preferred_output": "a", "non_preferred_output": "b"}"#;
    create(rated, &[]).await.fails_with("rates answers");
    create(r#"{"Chosen": "a"}"#, &[]).await.fails_with("compares answers");
    create(rated, &["--as-is", "--skip-bad-rows"]).await.fails_with("cannot be used with");
    create("", &["--as-is"]).await.fails_with("holds no examples");
    create(rated, &["--as-is"]).await.json();
    assert_eq!(received(), rated);
    for own in [r#"{"own": 1}"#, r#"{"text": "Superb.", "label": 1}"#] {
        create(own, &[]).await.json();
        assert_eq!(received(), format!("{own}\n"));
    }
}

#[tokio::test]
async fn a_task_on_0g_publishes_its_dataset_only_on_a_yes_and_is_acknowledged_unseen() {
    let zerog = Zerog::idle().await;
    let network = StorageNetwork::on(&zerog.anvil, &[]).await;
    let cli =
        zerog.cli.with("INFERTAB_INDEXER", &network.indexer).with("INFERTAB_SKIP_QUOTES", true);
    // The provider's model lies on the network before it is delivered, in two fragments.
    let (_tuner, provider) = resident(peer(&cli, "zerog_tuner.js", &["--stored"])).await;
    let path = |name: &str| zerog.world.path(name);
    let model = cli.run(&["storage", "upload", "model.sealed", "--public", FRAGMENT]).await;
    std::fs::write(path("model.roots"), model.out.trim()).unwrap();
    std::fs::write(path("data.csv"), "question,answer\nQ,A\n").unwrap();
    std::fs::write(path("parameters"), r#"{"num_train_epochs": 1}"#).unwrap();

    let create = ["zerog", "finetune", "create", &provider, "data.csv", "--model=tiny"];
    let create = [&create[..], &["--parameters=parameters", "--storage", "--json"]].concat();
    zerog.run(&["deposit", "3"]).await;
    cli.feed(&create, "y\n").await.fails_with("--fine-tuning");
    zerog.run(&["transfer", &provider, "1", "--fine-tuning"]).await;
    cli.run(&create).await.fails_with("Give --public");
    assert_eq!(network.count("files").await, 2);
    let task = cli.feed(&create, "y\n").await.json()["id"].as_str().unwrap().to_owned();
    let root = std::fs::read_to_string(path("dataset.root")).unwrap();
    network.cli.json(&["storage", "download", &root, "copy"]).await;
    let chat = json!({"messages": [{"role": "user", "content": "Q"}, {"role": "assistant", "content": "A"}]});
    assert_eq!(network.take("copy"), format!("{chat}\n").as_bytes());

    let acknowledge = ["zerog", "finetune", "acknowledge", &provider, &task];
    cli.run(&acknowledge).await.fails_with("Give --yes");
    assert_eq!(zerog.run(&["show"]).await["total"], json!(coins("3")));
    cli.json(&[&acknowledge[..], &["--yes"]].concat()).await;
    eventually("the fee is settled", async || {
        zerog.run(&["show"]).await["total"] == json!(coins("2.9"))
    })
    .await;
    cli.json(&["zerog", "finetune", "fetch", &provider, &task, "--out=ours.zip", "--storage"])
        .await;
    assert!(
        std::fs::read(path("ours.zip")).unwrap() == std::fs::read(path("model.plain")).unwrap()
    );
}

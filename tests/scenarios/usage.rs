//! `infertab usage`: the report, the receipts and the chain.

use serde_json::{Value, json};

use crate::support::*;

#[tokio::test]
async fn every_way_of_paying_is_reported_and_adds_up_to_what_is_claimed() {
    let world = World::with_credit("0.01").await;
    let cli = Cli::of(&world).await;
    let (provider, formula) = (world.provider.to_string(), "=HYPERLINK(\"x\"),1");
    let rival = world.rival_with(2, &format!("model = '{formula}'\ncredit = '0.01'")).await;
    assert_eq!(cli.run(&["usage"]).await.out, "Nothing was spent.\n");
    cli.json(&["ledger", "add", "1"]).await;
    cli.json(&["chat", "hi", "--provider", &provider]).await;
    for settled in [false, true] {
        let headers = cli.json(&["headers", &provider, "chat", "hi"]).await;
        let id = world.send(headers["x-infertab-billing"].as_str().unwrap(), "hi").await.id();
        if settled {
            cli.json(&["settle", &provider, "chat", &(FEE - micro(1)).to_string()]).await;
        }
        for _ in 0..2 {
            cli.json(&["verify", &provider, "chat", ANSWER, &id]).await;
        }
    }
    let key = cli.json(&["proxy", "key", "add", "@app"]).await["key"].take();
    let proxy = Proxy::start(&cli, &[]).await;
    let request = json!({"model": formula, "messages": [{"content": "hi"}]});
    Response::of(proxy.request(&request).bearer_auth(key.as_str().unwrap())).await.seller();

    let csv = cli.run(&["usage", "--csv", "--by", "model,key"]).await.out;
    let expected = "model,key,requests,input_tokens,output_tokens,fee,currency\n\
        \"'=HYPERLINK(\"\"x\"\"),1\",'@app,1,10,4,0.000052,eip155:31337\ntest,,3,30,12,0.000078,eip155:31337\n";
    assert_eq!(csv, expected);
    let report = cli.json(&["usage"]).await;
    let (row, today) = (&report["rows"][0], report["rows"][0]["day"].as_str().unwrap());
    assert_eq!([&row["model"], &row["provider"], &row["key"]], [formula, &rival.address, "@app"]);
    assert!(
        cli.run(&["usage", "--since", today]).await.out.ends_with("Paid 0.00013 coins in all.\n")
    );
    assert_eq!(cli.json(&["usage", "--until", "2020-01-01"]).await["rows"], json!([]));
    cli.run(&["usage", "--since", "01/02/2026"]).await.fails_with("YEAR-MONTH-DAY");

    assert_eq!(
        (world.claim_when_paid().await, rival.claim_when_paid(&world.chain).await),
        (FEE * 3, FEE * 2)
    );
    let lines = cli.without("INFERTAB_PRIVATE_KEY").json(&["usage", "reconcile"]).await;
    let line = lines
        .as_array()
        .unwrap()
        .iter()
        .find(|line| line["provider"] == json!(world.provider))
        .unwrap();
    assert_eq!(
        [&line["receipts"], &line["settled"], &line["claimed"]],
        [&json!(FEE * 2), &json!(FEE), &json!(FEE * 3)]
    );
}

#[tokio::test]
async fn exported_receipts_are_verified_offline_and_any_change_shows() {
    let world = World::new().await;
    let cli = Cli::of(&world).await;
    cli.json(&["ledger", "add", "1"]).await;
    cli.feed(&["chat"], "one\ntwo\n").await;
    let (lines, list) =
        (cli.run(&["usage", "export"]).await.out, cli.json(&["usage", "export"]).await);
    let signer = world.signer.address().to_string();

    let folder = tempfile::tempdir().unwrap();
    let verify = async |file: &[u8], signer: &str| {
        std::fs::write(folder.path().join("receipts"), file).unwrap();
        Cli::in_folder(folder.path())
            .run(&["usage", "verify", "receipts", "--signer", signer, "--json"])
            .await
    };
    let windows = format!("\u{feff}{}\r\n", lines.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [lines.as_bytes(), &utf16, format!("{list:#}").as_bytes()] {
        let sums = verify(file, &signer).await.json()["signers"].take();
        assert_eq!(
            sums,
            json!([{"provider": world.provider.to_string(), "signer": signer, "unit": "coins", "receipts": 2, "fee": FEE * 2}])
        );
    }

    let other = json!(key(7).address());
    for (field, value, reason) in [
        ("/proof/receipt/message/fee", json!("1"), "receipt is not signed"),
        ("/proof/receipt", list[0]["proof"]["receipt"].clone(), "for another request"),
        ("/proof/header/payment/grant/message/provider", other.clone(), "grant is not signed"),
        ("/proof/header/terms/outputPrice", json!("1"), "voucher is not signed"),
        ("/proof/chainId", json!(1), "grant is not signed"),
        ("/proof/header", Value::Null, "not a whole receipt"),
        ("/version", json!(2), "Upgrade infertab"),
        ("", list[0].clone(), "repeats an earlier one"),
    ] {
        let mut changed = list.clone();
        *changed[1].pointer_mut(field).unwrap() = value;
        let run = verify(changed.to_string().as_bytes(), &signer).await;
        assert!(
            run.status == 1 && run.out.contains(reason) && run.out.contains("\"valid\": 1"),
            "{field}: {run:?}"
        );
    }
    assert_eq!(verify(lines.as_bytes(), other.as_str().unwrap()).await.status, 1);
    verify(&lines.as_bytes()[..lines.len() - 9], &signer).await.fails_with("line 2");
    verify(b"\n", &signer).await.fails_with("holds no receipts");
}

#[tokio::test]
async fn receipts_exported_in_format_1_verify() {
    let folder = tempfile::tempdir().unwrap();
    let sample = format!("{ROOT}/cli/formats/receipts-1.jsonl");
    assert_eq!(Cli::in_folder(folder.path()).json(&["usage", "verify", &sample]).await["valid"], 1);
}

#[tokio::test]
async fn a_damaged_journal_is_named_and_holds_up_no_refund() {
    let world = World::new().await;
    let cli = Cli::of(&world).await;
    cli.json(&["ledger", "add", "1"]).await;
    let journal = world.folder.path().join("home/journal.db");
    std::fs::write(&journal, "not a database, and long enough to tell").unwrap();
    cli.run(&["chat", "hi"]).await.fails_with("journal.db");
    assert_eq!(cli.json(&["ledger", "sweep", "--to-wallet"]).await["refunded"], json!(coins("1")));
    assert!(std::fs::read_to_string(journal).unwrap().starts_with("not a database"));
}

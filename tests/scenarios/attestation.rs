//! Quotes: real samples, and a provider on a stand-in agent.

use infertab_broker::{
    Error,
    attestation::{Policy, Unattested},
};
use infertab_protocol::{Address, Amount, B256, Clock, SystemClock, attestation::Evidence};
use serde_json::json;

use crate::support::*;

const JUNE_2025: u64 = 1_750_723_200;

fn allowing(status: &str) -> Policy {
    let mut policy = Policy::default();
    policy.allowed_tcb.push(status.parse().unwrap());
    policy
}

#[test]
fn real_quotes_pass_and_fail_as_intel_judges_them() {
    let (tdx, sgx, strict) = (sample("tdx_quote"), sample("sgx_quote"), Policy::default());
    let attested = strict.verify_machine(&tdx, JUNE_2025).unwrap();
    assert_eq!((attested.tee, attested.tcb_status.as_str()), ("tdx", "UpToDate"));

    let status = "ConfigurationAndSWHardeningNeeded";
    assert_eq!(strict.verify_machine(&sgx, JUNE_2025).unwrap_err(), Unattested::Tcb(status.into()));
    let lenient = allowing(status);
    let attested = lenient.verify_machine(&sgx, JUNE_2025).unwrap();
    assert_eq!((attested.tee, attested.tcb_status.as_str()), ("sgx", status));

    let invalid = |evidence: &Evidence, now| {
        matches!(lenient.verify_machine(evidence, now), Err(Unattested::Quote(_)))
    };
    assert!(invalid(&sample("tdx_quote_outdated"), 1_771_804_800));
    for evidence in [tdx, sgx] {
        assert!(invalid(&evidence, SystemClock.now()));
        let mut flipped = evidence.quote.to_vec();
        flipped[200] ^= 1;
        for quote in [flipped, evidence.quote[..700].into(), Vec::new()] {
            assert!(invalid(&Evidence { quote: quote.into(), ..evidence.clone() }, JUNE_2025));
        }
    }
}

#[test]
fn a_real_quote_is_refused_for_another_signer_or_other_code() {
    let (tdx, signer) = (sample("tdx_quote"), Address::repeat_byte(1));
    assert_eq!(
        Policy::default().verify(&tdx, signer, B256::ZERO, JUNE_2025).unwrap_err(),
        Unattested::Signer(signer)
    );

    let found = Policy::default().verify_machine(&tdx, JUNE_2025).unwrap().measurements;
    let expecting = |values: &[&str]| {
        let mut policy = Policy::default();
        policy.measurements = values.iter().map(|value| value.parse().unwrap()).collect();
        policy.verify_machine(&tdx, JUNE_2025).err()
    };
    let (right, wrong) = (format!("MRTD={}", found["mrtd"]), format!("mrtd={}", "11".repeat(48)));
    assert_eq!(expecting(&[&wrong, &right]), None);
    assert_eq!(expecting(&[&wrong]), Some(Unattested::Measurement("mrtd")));
    assert_eq!(
        expecting(&[&right, &wrong.replace("mrtd", "rtmr1")]),
        Some(Unattested::Measurement("rtmr1"))
    );
    assert_eq!(
        expecting(&[&format!("mrenclave={}", "11".repeat(32))]),
        Some(Unattested::Measurement("mrenclave"))
    );
}

#[tokio::test]
async fn a_customer_who_requires_attestation_buys_only_on_a_fresh_quote_for_the_signer() {
    let mut world = World::idle_workshop("").await;
    let tee = Tee::start(&mut world).await;
    world.restart().await;
    let plain = world.customer(1).await;
    let listed = plain.inference().services().await.unwrap().remove(0);
    assert!(listed.offer.verifiability == "attested" && listed.signer != world.signer.address());

    let refusal = async |policy: Policy| {
        let user = world.builder(1).require_attestation(policy).connect().await.unwrap();
        let error =
            user.inference().request_headers(world.provider, "chat", "hi").await.unwrap_err();
        let upload =
            world.seller(&user).await.upload(&dataset("ok a"), "a", |_| {}).await.unwrap_err();
        assert!(matches!(error, Error::NotAttested { .. }) && upload.code() == "not_attested");
        error.to_string()
    };
    assert!(refusal(Policy::default()).await.contains("its quote is not valid"));
    tee.twist(|data| data[0] ^= 1);
    assert!(refusal(tee.policy()).await.contains("for another signer"));
    tee.twist(|data| data[32..].fill(0));
    assert!(refusal(tee.policy()).await.contains("not fresh"));
    world.assert_earned(&plain, Amount::ZERO).await;
    assert!(world.seller(&plain).await.files().await.unwrap().is_empty());

    tee.twist(|_| {});
    let user = world.builder(1).require_attestation(tee.policy()).connect().await.unwrap();
    assert!(world.seller(&user).await.acknowledge_signer().await.unwrap().is_some());
    world.collect(&user, world.job(&user, "ok a").await).await;
    world.buy(&user).await;
    let calls = world.front.calls();
    world.headers(&user).await;
    assert_eq!(world.front.calls(), calls, "a quote is good for an hour");

    std::fs::write(world.path("root.der"), &tee.root).unwrap();
    let (cli, provider) = (Cli::of(&world).await, world.provider.to_string());
    assert!(cli.run(&["services"]).await.out.contains(" attested "));
    for service in ["chat", "tune"] {
        let attest = ["attest", &provider, service, "--attestation-root", "root.der"];
        let rtmr = cli.json(&attest).await["measurements"]["rtmr0"].as_str().unwrap().to_owned();
        for (register, status) in [("rtmr0", 0), ("mrtd", 1)] {
            let measurement = format!("--measurement={register}={rtmr}");
            assert_eq!(cli.run(&[&attest[..], &[&measurement]].concat()).await.status, status);
        }
    }
}

#[tokio::test]
async fn a_provider_without_a_tee_says_so() {
    let mut world = World::workshop("").await;
    for url in [world.direct("/v1/quote"), world.url("quote")] {
        let reply = Response::of(world.http.get(url)).await.json();
        assert_eq!(
            reply,
            json!({"signer": world.signer.address(), "verifiability": "signed", "evidence": null})
        );
    }
    let (user, cli) = (world.customer(1).await, Cli::of(&world).await);
    for listing in [&["services"][..], &["finetune", "services"]] {
        assert!(cli.run(listing).await.out.contains("signed-only"));
    }
    let run = cli.run(&["chat", "hi", "--require-attestation"]).await;
    assert!(run.status == 1 && run.err.contains("it has no TEE"), "{run:?}");
    world.assert_earned(&user, Amount::ZERO).await;

    world.stop().await;
    world.toml += &format!(
        "[attestation]\nagent = {:?}\npccs = {:?}",
        world.path("no.sock"),
        world.engine.url
    );
    let error = world.start_as(PROVIDER).await.err().unwrap().to_string();
    assert!(error.starts_with("cannot attest: the agent"), "{error}");
}

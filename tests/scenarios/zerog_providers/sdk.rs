//! The stand-in is only worth testing against if 0G's own client takes it for a provider.

use serde_json::{Value, json};

use super::network::{Network, asking};
use crate::support::*;

pub(super) async fn the_sdk_accepts_each_habit(network: &Network) {
    let accepted =
        |has_usage, verified| json!({"status": 200, "hasUsage": has_usage, "verified": verified});
    let (good, uncounted) = (accepted(true, json!(true)), accepted(false, json!(true)));
    let refused = |status: u16| json!({"status": status});
    let mut thinking = asking("large", "think aloud", true);
    thinking["max_completion_tokens"] = json!(16);
    let cases = [
        ("combined", asking("combined", "hi", false), &good),
        ("combined", asking("combined", "<b>", true), &good),
        ("combined", asking("combined", "no done", true), &good),
        ("combined", asking("combined", "stop short", true), &uncounted),
        ("combined", asking("combined", "no usage", false), &uncounted),
        ("combined", asking("combined", "overload", false), &refused(503)),
        ("combined", asking("combined", "wrong clock", false), &refused(400)),
        ("combined", asking("combined", "stale", false), &refused(400)),
        ("centralized", thinking, &good),
        ("centralized", asking("large", "think unseen", false), &good),
        ("centralized", asking("small", "hi", false), &good),
        ("centralized", asking("small", "no tls", false), &accepted(true, json!("no signature"))),
        ("separated", asking("separated", "hi", true), &good),
        ("separated", asking("separated", "keep alive", true), &good),
        ("separated", asking("separated", "replay", true), &good),
        ("centralized", asking("small", "break late", true), &good),
        ("standard", asking("standard", "hi", false), &accepted(true, json!(false))),
        ("embedding", json!({"input": "hi"}), &good),
    ];
    let mut requests: Vec<_> =
        cases.iter().map(|(service, body, _)| json!([network.provider(service), body])).collect();
    requests.extend(vec![json!([network.provider("limited"), asking("limited", "hi", false)]); 10]);
    let (cli, requests) = (network.newcomer().await.cli, Value::from(requests).to_string());
    let report = Run::of(peer(&cli, "zerog_survey.js", &["survey", &requests]), "").await.json();
    for (place, (service, body, expected)) in cases.iter().enumerate() {
        assert_eq!(&report["answers"][place], *expected, "{service}: {body}");
    }
    let hasty = &report["answers"].as_array().unwrap()[cases.len()..];
    assert!(hasty[..5].iter().all(|it| *it == good) && hasty.contains(&refused(429)), "{hasty:?}");
    let inspecting = peer(&cli, "zerog_survey.js", &["inspect", network.provider("centralized")]);
    assert_eq!(Run::of(inspecting, "").await.json(), json!({"signer": true, "compose": true}));
    let tiers = |service| &report["tiers"][network.provider(service)];
    assert_eq!([tiers("combined"), tiers("centralized")], [&json!([2, 0]), &json!([0, 2])]);
}

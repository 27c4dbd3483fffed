//! A stand-in dstack agent and PCCS. It re-signs a real TDX quote under a root of its own, so its
//! quotes can hold any report data and still pass every real check.

use std::{
    path::{Path, PathBuf},
    sync::{Arc, LazyLock, Mutex},
};

use alloy::primitives::hex;
use aws_lc_rs::{
    digest::{SHA256, digest},
    rand::SystemRandom,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair},
};
use axum::{
    Json, Router,
    routing::{get, post},
};
use dcap_qvl::{intel, quote::Quote};
use infertab_broker::attestation::Policy;
use infertab_protocol::{attestation::Evidence, keccak256};
use rcgen::{
    BasicConstraints, CertificateParams, CertificateRevocationListParams, CustomExtension, DnType,
    IsCa, Issuer, KeyIdMethod, KeyPair, KeyUsagePurpose, date_time_ymd,
};
use serde_json::{Value, json};

use super::{ROOT, World};

const APP_COMPOSE: &str = r#"{"runner": "docker-compose"}"#;
/// Where things are in a version 4 TDX quote.
const REPORT_DATA: usize = 568;
const SIGNED: usize = 632;

static SAMPLES: LazyLock<PathBuf> = LazyLock::new(|| {
    let arguments = ["metadata", "--format-version=1", "--frozen", "--filter-platform=host-tuple"];
    let output = std::process::Command::new(env!("CARGO"))
        .args(arguments)
        .current_dir(ROOT)
        .output()
        .unwrap();
    let metadata: Value =
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    let package = metadata["packages"]
        .as_array()
        .unwrap()
        .iter()
        .find(|package| package["name"] == "dcap-qvl");
    Path::new(package.unwrap()["manifest_path"].as_str().unwrap()).with_file_name("sample")
});

/// One of the real quotes in dcap-qvl's package.
pub(crate) fn sample(name: &str) -> Evidence {
    let collateral = std::fs::read(SAMPLES.join(format!("{name}_collateral.json"))).unwrap();
    Evidence {
        quote: std::fs::read(SAMPLES.join(name)).unwrap().into(),
        collateral: serde_json::from_slice(&collateral).unwrap(),
        event_log: String::new(),
    }
}

type Twist = fn(&mut [u8]);

pub(crate) struct Tee {
    pub(crate) root: Vec<u8>,
    twist: Arc<Mutex<Twist>>,
}

fn sign(key: &KeyPair, message: &[u8]) -> Vec<u8> {
    let key =
        EcdsaKeyPair::from_pkcs8(&ECDSA_P256_SHA256_FIXED_SIGNING, key.serialized_der()).unwrap();
    key.sign(&SystemRandom::new(), message).unwrap().as_ref().into()
}

fn named(name: &str, authority: bool) -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, name);
    if authority {
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
    }
    params
}

fn nothing_revoked(issuer: &Issuer<'_, &KeyPair>) -> Vec<u8> {
    let list = CertificateRevocationListParams {
        this_update: date_time_ymd(2020, 1, 1),
        next_update: date_time_ymd(2200, 1, 1),
        crl_number: 1.into(),
        issuing_distribution_point: None,
        revoked_certs: Vec::new(),
        key_identifier_method: KeyIdMethod::Sha256,
    };
    list.signed_by(issuer).unwrap().der().to_vec()
}

/// With its type and length before it.
fn section(kind: u16, body: &[u8]) -> Vec<u8> {
    [&kind.to_le_bytes()[..], &(body.len() as u32).to_le_bytes(), body].concat()
}

impl Tee {
    pub(crate) const VM_CONFIG: &str = r#"{"cpu_count": 8, "memory_size": 17179869184}"#;

    /// Starts both servers, and names them in the world's provider file.
    pub(crate) async fn start(world: &mut World) -> Self {
        let real = sample("tdx_quote");
        let parsed = Quote::parse(&real.quote).unwrap();
        let [root_key, platform_key, pck_key, tcb_key, quote_key] =
            [(); 5].map(|()| KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap());
        let (root, platform) = (named("Test Root", true), named("Intel SGX PCK Platform CA", true));
        let (by_root, by_platform) =
            (Issuer::new(root.clone(), &root_key), Issuer::new(platform.clone(), &platform_key));
        let (root, platform) = (
            root.self_signed(&root_key).unwrap(),
            platform.signed_by(&platform_key, &by_root).unwrap(),
        );
        let mut pck = named("Test PCK", false);
        let machine =
            intel::parse_pck_extension(&intel::extract_cert_chain(&parsed).unwrap()[0]).unwrap();
        pck.custom_extensions.push(CustomExtension::from_oid_content(
            &[1, 2, 840, 113741, 1, 13, 1],
            machine.raw_extension,
        ));
        let platform_chain = platform.pem() + &root.pem();
        let pck_chain = pck.signed_by(&pck_key, &by_platform).unwrap().pem() + &platform_chain;
        let tcb_chain =
            named("Test TCB", false).signed_by(&tcb_key, &by_root).unwrap().pem() + &root.pem();

        let (public, mut enclave) = (quote_key.public_key_raw()[1..].to_vec(), *parsed.qe_report());
        enclave[320..352]
            .copy_from_slice(digest(&SHA256, &[&public[..], &[0; 32]].concat()).as_ref());
        let certification = [
            &enclave[..],
            &sign(&pck_key, &enclave),
            &[32, 0],
            &[0; 32],
            &section(5, pck_chain.as_bytes()),
        ];
        let tail = [public, section(6, &certification.concat())].concat();
        let twist = Arc::new(Mutex::new((|_| {}) as Twist));
        let (shared, quote_key) = (twist.clone(), Arc::new(quote_key));
        let quote = async move |Json(request): Json<Value>| {
            let mut signed = real.quote[..SIGNED].to_vec();
            hex::decode_to_slice(
                request["report_data"].as_str().unwrap(),
                &mut signed[REPORT_DATA..],
            )
            .unwrap();
            shared.lock().unwrap()(&mut signed[REPORT_DATA..]);
            let length = (64 + tail.len() as u32).to_le_bytes();
            let quote = [&signed[..], &length, &sign(&quote_key, &signed), &tail].concat();
            let compose = hex::encode(digest(&SHA256, APP_COMPOSE.as_bytes()));
            let events = json!([{"event": "compose-hash", "event_payload": compose}]);
            Json(json!({"quote": hex::encode(quote), "event_log": events.to_string()}))
        };
        let info = async || {
            let tcb_info = json!({"app_compose": APP_COMPOSE}).to_string();
            Json(json!({"tcb_info": tcb_info, "vm_config": Self::VM_CONFIG}))
        };
        let key = async |Json(request): Json<Value>| {
            Json(json!({"key": hex::encode(keccak256(request["path"].to_string()))}))
        };
        let socket = tokio::net::UnixListener::bind(world.path("agent.sock")).unwrap();
        let agent = Router::new()
            .route("/GetQuote", post(quote))
            .route("/GetKey", post(key))
            .route("/Info", post(info));
        tokio::spawn(async move { axum::serve(socket, agent).await });

        let document = |header: &'static str, chain: &str, body: Vec<u8>| {
            let chain: String = chain.bytes().map(|byte| format!("%{byte:02X}")).collect();
            get(async move || ([(header, chain)], body))
        };
        let current = |name: &str, text: &str| {
            let text = text.replace("\"nextUpdate\":\"20", "\"nextUpdate\":\"21");
            format!(
                r#"{{"{name}":{text},"signature":"{}"}}"#,
                hex::encode(sign(&tcb_key, text.as_bytes()))
            )
            .into_bytes()
        };
        let (tcb, enclave) = (
            current("tcbInfo", &real.collateral.tcb_info),
            current("enclaveIdentity", &real.collateral.qe_identity),
        );
        let pccs = Router::new()
            .route(
                "/sgx/certification/v4/pckcrl",
                document(
                    "SGX-PCK-CRL-Issuer-Chain",
                    &platform_chain,
                    nothing_revoked(&by_platform),
                ),
            )
            .route(
                "/sgx/certification/v4/rootcacrl",
                document("x-none", "", hex::encode(nothing_revoked(&by_root)).into()),
            )
            .route("/tdx/certification/v4/tcb", document("TCB-Info-Issuer-Chain", &tcb_chain, tcb))
            .route(
                "/tdx/certification/v4/qe/identity",
                document("SGX-Enclave-Identity-Issuer-Chain", &tcb_chain, enclave),
            );
        let (agent, pccs) = (world.path("agent.sock"), super::serve(pccs).await);
        world.toml +=
            &format!("[attestation]\nagent = \"{}\"\npccs = \"{pccs}\"\n", agent.display());
        Self { root: root.der().to_vec(), twist }
    }

    pub(crate) fn policy(&self) -> Policy {
        let mut policy = Policy::default();
        policy.root = Some(self.root.clone());
        policy
    }

    /// Changes the report data of later quotes before they are signed.
    pub(crate) fn twist(&self, twist: Twist) {
        *self.twist.lock().unwrap() = twist;
    }
}

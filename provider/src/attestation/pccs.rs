//! Intel's documents about a machine, from a caching service.

use std::time::Duration;

use alloy::primitives::{Bytes, hex};
use infertab_bindings::{platform, root_cause};
use infertab_protocol::attestation::Collateral;
use percent_encoding::percent_decode;
use serde::Deserialize;
use serde_json::value::RawValue;
use url::Url;

use crate::Error;

pub(crate) const PATIENCE: Duration = Duration::from_secs(20);

/// A client of a PCCS. dcap-qvl's own would switch the whole program's DNS resolver and JSON key
/// order.
pub struct Pccs {
    http: reqwest::Client,
    url: String,
}

pub(crate) fn failure(party: &'static str) -> impl Fn(reqwest::Error) -> Error {
    move |error| {
        let cause = error
            .status()
            .map_or_else(|| root_cause(&error), |status| format!("HTTP status {status}"));
        Error::Attestation(format!("{party} gave no usable answer ({cause})"))
    }
}

pub(crate) fn unreadable<E>(what: &'static str) -> impl Fn(E) -> Error {
    move |_| Error::Attestation(format!("{what} cannot be read"))
}

/// The kind of TEE, its platform's id, and the authority that certifies it.
#[cfg(feature = "attestation")]
fn machine(quote: &[u8]) -> Result<(&'static str, String, &'static str), Error> {
    use dcap_qvl::{intel, quote::Quote};

    let bad_quote = unreadable("the quote, or the certificate chain in it,");
    let quote = Quote::parse(quote).map_err(&bad_quote)?;
    let fmspc = hex::encode_upper(intel::quote_fmspc(&quote).map_err(&bad_quote)?);
    let ca = intel::quote_ca(&quote).map_err(&bad_quote)?.as_id_str();
    let tee = if quote.header.is_sgx() { "sgx" } else { "tdx" };
    Ok((tee, fmspc, ca))
}

#[cfg(not(feature = "attestation"))]
fn machine(_: &[u8]) -> Result<(&'static str, String, &'static str), Error> {
    let absent = "this program is built without infertab-provider's `attestation` feature";
    Err(Error::Attestation(absent.into()))
}

impl Pccs {
    /// A client of the service at `url`.
    pub fn new(url: &Url) -> Result<Self, Error> {
        let url = url
            .as_str()
            .trim_end_matches('/')
            .trim_end_matches("/sgx/certification/v4")
            .trim_end_matches("/tdx/certification/v4");
        Ok(Self { http: platform::http_client(PATIENCE)?, url: url.into() })
    }

    /// The documents that are needed to verify `quote`.
    pub async fn collateral(&self, quote: &[u8]) -> Result<Collateral, Error> {
        #[derive(Deserialize)]
        struct Signed {
            /// The signature is over these exact bytes.
            #[serde(rename = "tcbInfo", alias = "enclaveIdentity")]
            document: Box<RawValue>,
            signature: Bytes,
        }
        let signed = |body: &[u8]| {
            serde_json::from_slice::<Signed>(body).map_err(unreadable("a document from the PCCS"))
        };
        let (tee, fmspc, ca) = machine(quote)?;
        let (pck_crl_issuer_chain, pck_crl) =
            self.document("sgx", &format!("pckcrl?ca={ca}&encoding=der")).await?;
        let (tcb_info_issuer_chain, tcb) =
            self.document(tee, &format!("tcb?fmspc={fmspc}&update=standard")).await?;
        let (qe_identity_issuer_chain, qe) =
            self.document(tee, "qe/identity?update=standard").await?;
        let (_, root_crl) = self.document("sgx", "rootcacrl").await?;
        let (tcb, qe) = (signed(&tcb)?, signed(&qe)?);
        Ok(Collateral {
            pck_crl_issuer_chain,
            root_ca_crl: hex::decode(root_crl.trim_ascii()).unwrap_or(root_crl).into(),
            pck_crl: pck_crl.into(),
            tcb_info_issuer_chain,
            tcb_info: tcb.document.get().into(),
            tcb_info_signature: tcb.signature,
            qe_identity_issuer_chain,
            qe_identity: qe.document.get().into(),
            qe_identity_signature: qe.signature,
        })
    }

    /// The chain of its issuer, and its body.
    async fn document(&self, tee: &str, path: &str) -> Result<(String, Vec<u8>), Error> {
        let call = async {
            let url = format!("{}/{tee}/certification/v4/{path}", self.url);
            let response = self.http.get(url).send().await?.error_for_status()?;
            let chain = response
                .headers()
                .iter()
                .find(|(name, _)| name.as_str().ends_with("-issuer-chain"));
            let chain = chain.map(|(_, value)| {
                percent_decode(value.as_bytes()).decode_utf8_lossy().into_owned()
            });
            Ok((chain.unwrap_or_default(), response.bytes().await?.into()))
        };
        call.await.map_err(failure("the PCCS"))
    }
}

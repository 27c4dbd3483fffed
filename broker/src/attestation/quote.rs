//! Checks a quote against Intel's documents.

pub(super) use dcap_qvl::TcbStatus;
use dcap_qvl::{QuoteCollateralV3, quote::Report, verify::QuoteVerifier};
use infertab_protocol::{attestation::Evidence, text::one_line};

use super::{Attested, REGISTERS, Unattested};

pub(super) fn status(name: &str) -> Result<TcbStatus, String> {
    match serde_json::from_value(name.into()) {
        Ok(TcbStatus::Revoked) => Err("a revoked machine is never accepted".into()),
        parsed => parsed.map_err(|error| one_line(&error.to_string())),
    }
}

/// `root` stands in for Intel's certificate.
pub(super) fn verify(
    evidence: &Evidence,
    root: Option<Vec<u8>>,
    now: u64,
) -> Result<Attested, Unattested> {
    let given = evidence.collateral.clone();
    let collateral = QuoteCollateralV3 {
        pck_crl_issuer_chain: given.pck_crl_issuer_chain,
        root_ca_crl: given.root_ca_crl.into(),
        pck_crl: given.pck_crl.into(),
        tcb_info_issuer_chain: given.tcb_info_issuer_chain,
        tcb_info: given.tcb_info,
        tcb_info_signature: given.tcb_info_signature.into(),
        qe_identity_issuer_chain: given.qe_identity_issuer_chain,
        qe_identity: given.qe_identity,
        qe_identity_signature: given.qe_identity_signature.into(),
        pck_certificate_chain: None,
    };
    let verifier = root.map_or_else(QuoteVerifier::new_prod, QuoteVerifier::new);
    let verified = verifier
        .verify(&evidence.quote, &collateral, now)
        .map_err(|error| Unattested::Quote(one_line(&format!("{error:#}"))))?;
    describe(&verified.report, verified.status, verified.advisory_ids)
}

fn describe(
    report: &Report,
    tcb_status: String,
    advisories: Vec<String>,
) -> Result<Attested, Unattested> {
    let (tee, names, values, data): (_, _, Vec<&[u8]>, _) =
        match (report.as_td10(), report.as_sgx()) {
            (Some(td), _) => (
                "tdx",
                &REGISTERS[..6],
                vec![&td.mr_td, &td.mr_config_id, &td.rt_mr0, &td.rt_mr1, &td.rt_mr2, &td.rt_mr3],
                td.report_data,
            ),
            (_, Some(sgx)) => {
                ("sgx", &REGISTERS[6..], vec![&sgx.mr_enclave, &sgx.mr_signer], sgx.report_data)
            }
            _ => return Err(Unattested::Quote("it is neither TDX nor SGX".into())),
        };
    let measurements =
        names.iter().zip(values).map(|((name, _), value)| (*name, value.to_vec().into()));
    Ok(Attested {
        tee,
        tcb_status,
        advisories,
        measurements: measurements.collect(),
        report_data: data.into(),
    })
}

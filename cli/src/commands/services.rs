use anyhow::Result;
use infertab_broker::{
    Error,
    routing::{LEDGER, Listing},
};
use infertab_protocol::{Service, attestation::ATTESTED};

use crate::{
    output::{Output, table, waiting},
    settings::Settings,
};

pub(super) async fn run(settings: &Settings, output: Output) -> Result<()> {
    let chain = settings.chain().await?;
    let services =
        waiting("Reading the services", chain.services(None)).await.map_err(Error::from)?;
    output.result(&services, list(&services));
    Ok(())
}

/// What a listing says of itself. `infertab attest` checks it.
pub(super) fn proof(verifiability: &str) -> &'static str {
    if verifiability == ATTESTED { "attested" } else { "signed-only" }
}

pub(super) fn list(services: &[Service]) -> String {
    let listing = |service: &Service| {
        Listing::new(LEDGER, service.provider.to_string(), String::new(), service.offer.clone())
    };
    table_of(&services.iter().map(listing).collect::<Vec<_>>())
}

pub(super) fn table_of(services: &[Listing]) -> String {
    if services.is_empty() {
        return "No services are listed.".into();
    }
    let rows = services.iter().map(|Listing { seller, offer, .. }| {
        vec![
            seller.clone(),
            offer.name.clone(),
            offer.model.clone(),
            offer.prices.input.to_string(),
            offer.prices.output.to_string(),
            offer.credit.to_string(),
            proof(&offer.verifiability).into(),
            offer.url.clone(),
        ]
    });
    let header = ["PROVIDER", "SERVICE", "MODEL", "INPUT", "OUTPUT", "CREDIT", "PROOF", "ENDPOINT"];
    format!("{}\n\nPrices are in coins per token, and credit in coins.", table(&header, rows))
}

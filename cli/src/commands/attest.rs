use anyhow::Result;
use clap::Args;
use infertab_broker::{ChainError, Error, Revert, attestation::Attested};
use infertab_protocol::{Address, parse_address};

use crate::{
    output::{Output, note, table, waiting},
    settings::Settings,
};

#[derive(Args)]
pub(crate) struct Attest {
    /// The provider's address
    #[arg(value_parser = parse_address)]
    provider: Address,
    /// The name of one of its inference or fine-tuning services
    service: String,
}

impl Attest {
    pub(super) async fn run(self, settings: &Settings, output: Output) -> Result<()> {
        let (broker, policy) = (settings.lister().await?, &settings.attestation);
        let attest = async {
            match broker.inference().attest(self.provider, &self.service, policy).await {
                Err(Error::Chain(ChainError::Revert(Revert::NoService { .. }))) => {
                    broker
                        .fine_tuning()
                        .seller(self.provider, &self.service)
                        .await?
                        .attest(policy)
                        .await
                }
                verdict => Ok(verdict?),
            }
        };
        show(&waiting("Checking a fresh quote", attest).await?, settings, output);
        Ok(())
    }
}

pub(super) fn show(attested: &Attested, settings: &Settings, output: Output) {
    let policy = &settings.attestation;
    let mut rows = vec![
        vec!["TEE".into(), attested.tee.into()],
        vec!["TCB status".into(), attested.tcb_status.clone()],
    ];
    rows.extend(
        attested.advisories.iter().map(|advisory| vec!["Advisory".into(), advisory.clone()]),
    );
    rows.extend(
        attested.measurements.iter().map(|(name, value)| vec![name.to_string(), value.to_string()]),
    );
    output.result(
        &attested,
        format!(
            "The quote is genuine, and bound to the provider's signer.\n\n{}",
            table(&[], rows)
        ),
    );
    if policy.measurements.is_empty() {
        note("Any code can get a genuine quote. Say which code you expect with --measurement.");
    }
}

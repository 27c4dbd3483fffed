//! What a user must hear before real money moves.

use anyhow::{Result, ensure};
use infertab_bindings::{Chain, Rpc};
use infertab_broker::{Broker, Budget, TopUp};
use infertab_protocol::{Address, Amount, chains::KnownChain};
use url::{Host, Url};

use super::Settings;
use crate::{
    files, keys,
    output::{self, money, note},
    questions,
};

const NOT_AUDITED: &str = "infertab's contracts are not audited, and this network's money is real. Put in no more than you can afford to lose.";

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        Some(Host::Domain(name)) => name.rsplit('.').next() == Some("localhost"),
        None => false,
    }
}

/// `back` is the command that brings unspent money home.
pub(super) fn announce(top_up: &TopUp, show: impl Fn(Amount) -> String, back: &str) {
    let fee = match top_up.fee.is_zero() {
        true => String::new(),
        false => format!(", for a relay fee of {}", show(top_up.fee)),
    };
    note(format!(
        "Moved {} to your sub-account with {}{fee}. `infertab {back}` brings back what you do not spend.",
        show(top_up.amount),
        top_up.provider
    ));
}

impl Settings {
    /// Refuses a public test key on the ledger's node, unless that is local. `node` is `None` when
    /// it could not be reached.
    pub(crate) fn check_key(&self, wallet: Address, node: Option<&Rpc>) -> Result<()> {
        self.check_key_at(wallet, node, &self.rpc_urls()?)
    }

    pub(super) fn check_key_at(
        &self,
        wallet: Address,
        node: Option<&Rpc>,
        urls: &[Url],
    ) -> Result<()> {
        let is_local = node.is_some_and(Rpc::is_dev) || urls.iter().all(is_loopback);
        ensure!(
            is_local || self.allow_test_key || !keys::is_test_account(wallet),
            "{wallet} has a public test key, and this node is not local, so anyone could take its money. Use a wallet of your own in a new terminal, or give --allow-test-key"
        );
        Ok(())
    }

    /// The file's presence in the home folder says that the user has had the warning.
    pub(super) fn warn_once(&self, file: &str, warning: &str) {
        let path = self.home.join(file);
        if !path.exists() {
            files::create(&path, warning).ok();
            note(format!("warning: {warning}"));
        }
    }

    /// To be called once the ledger is reached.
    pub(crate) fn connected(&self, chain: &Chain) {
        output::set_currency(chain.currency());
        if !KnownChain::with_id(chain.rpc().chain_id()).is_some_and(|known| known.is_test) {
            self.warn_once("audit-warning.txt", NOT_AUDITED);
        }
    }

    /// The default step was chosen without knowing what a coin is worth. So in a real chain's own
    /// coin, a person at the terminal sees it before the wallet's first top-up.
    pub(crate) async fn confirm_first_top_up(&self, broker: &Broker) -> Result<()> {
        let chain = broker.chain();
        let is_unknown_worth = chain.token().is_none() && !chain.rpc().is_dev();
        if !is_unknown_worth
            || self.budgets.top_up.is_some()
            || self.json
            || !questions::is_attended()
        {
            return Ok(());
        }
        let statement = chain.statement(broker.user()?).await?;
        let mut accounts = statement.iter().flat_map(|statement| &statement.sub_accounts);
        if accounts.any(|account| account.serving == chain.serving()) {
            return Ok(());
        }
        let budget = self.budgets.over(Budget::default());
        let step = budget.top_up.min(budget.per_provider);
        let step = statement.map_or(step, |statement| step.min(statement.available));
        let question = format!(
            "The first request to each provider moves up to {} from your ledger to your sub-account with it. What you do not spend comes back {} seconds after you ask. Go on?",
            money(step),
            chain.lock_time()
        );
        ensure!(
            step.is_zero() || questions::confirm(&question)?,
            "nothing was moved. Choose the amount with --top-up, or with `infertab config set top_up AMOUNT`"
        );
        Ok(())
    }
}

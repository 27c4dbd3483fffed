//! What a user must hear before real money moves.

use anyhow::{Result, ensure};
use infertab_bindings::Chain;
use infertab_broker::{Broker, Budget};
use infertab_protocol::chains::KnownChain;

use super::Settings;
use crate::{
    files,
    output::{self, money, note},
    questions,
};

const NOT_AUDITED: &str = "infertab's contracts are not audited, and this network's money is real. Put in no more than you can afford to lose.";

impl Settings {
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

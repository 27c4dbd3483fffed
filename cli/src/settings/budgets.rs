//! The limits on spending that the user has set. The defaults of the others depend on the currency.

use clap::Args;
use infertab_broker::{Budget, routing::Rules};
use infertab_protocol::{Amount, Coins};

#[derive(Args, Clone, Copy)]
pub(super) struct Budgets {
    /// The most that this device signs for with one provider [default: 100 in USDC, 100000 local coins, 2 on 0G, otherwise 1]
    #[arg(
        long,
        global = true,
        env = "INFERTAB_BUDGET",
        value_name = "AMOUNT",
        allow_hyphen_values = true
    )]
    pub(super) budget: Option<Amount>,
    /// The most that one request may cost [default: 5 in USDC, 10 local coins, otherwise 0.1]
    #[arg(
        long,
        global = true,
        env = "INFERTAB_REQUEST_LIMIT",
        value_name = "AMOUNT",
        allow_hyphen_values = true
    )]
    pub(super) request_limit: Option<Amount>,
    /// The most that `chat` and `proxy` spend in a UTC day [default: 20 in USDC, 1000 local coins, otherwise 1]
    #[arg(
        long,
        global = true,
        env = "INFERTAB_DAILY_LIMIT",
        value_name = "AMOUNT",
        allow_hyphen_values = true
    )]
    pub(super) daily_limit: Option<Amount>,
    /// How much moves to a sub-account that runs low [default: 1 in USDC, otherwise 0.1]
    #[arg(
        long,
        global = true,
        env = "INFERTAB_TOP_UP",
        value_name = "AMOUNT",
        allow_hyphen_values = true
    )]
    pub(super) top_up: Option<Amount>,
    /// What answers that are lost in a row may cost before paying for more waits five minutes [default: 0.5 in USDC, 10 local coins, otherwise 0.01]
    #[arg(
        long,
        global = true,
        env = "INFERTAB_LOST_LIMIT",
        value_name = "AMOUNT",
        allow_hyphen_values = true
    )]
    pub(super) lost_limit: Option<Amount>,
    /// The most that one fine-tuning job may cost [default: 20 in USDC, otherwise 1]
    #[arg(
        long,
        global = true,
        env = "INFERTAB_JOB_LIMIT",
        value_name = "AMOUNT",
        allow_hyphen_values = true
    )]
    pub(super) job_limit: Option<Amount>,
    /// The most that a provider gets for sending one transaction for a wallet with no gas [default: 0.1 in USDC, otherwise 0.01]
    #[arg(
        long,
        global = true,
        env = "INFERTAB_RELAY_FEE",
        value_name = "AMOUNT",
        allow_hyphen_values = true
    )]
    relay_fee: Option<Amount>,
}

impl Budgets {
    pub(super) fn or(self, file: &super::File) -> Self {
        let or = |flag: Option<Amount>, stored: Option<Coins>| flag.or(stored.map(|coins| coins.0));
        Self {
            budget: or(self.budget, file.budget),
            request_limit: or(self.request_limit, file.request_limit),
            daily_limit: or(self.daily_limit, file.daily_limit),
            top_up: or(self.top_up, file.top_up),
            lost_limit: or(self.lost_limit, file.lost_limit),
            job_limit: or(self.job_limit, file.job_limit),
            relay_fee: or(self.relay_fee, file.relay_fee),
        }
    }

    pub(super) fn over(self, mut usual: Budget) -> Budget {
        for (limit, chosen) in [
            (&mut usual.per_provider, self.budget),
            (&mut usual.per_request, self.request_limit),
            (&mut usual.top_up, self.top_up),
            (&mut usual.lost_responses, self.lost_limit),
            (&mut usual.per_job, self.job_limit),
            (&mut usual.relay_fee, self.relay_fee),
        ] {
            *limit = chosen.unwrap_or(*limit);
        }
        usual
    }

    /// A limit that the user has set holds for all markets together.
    pub(super) fn apply(self, rules: &mut Rules, usual: &Rules) {
        rules.per_request = self.request_limit.unwrap_or(usual.per_request);
        rules.per_day = self.daily_limit.unwrap_or(usual.per_day);
        rules.ledger_per_request =
            usual.ledger_per_request.filter(|_| self.request_limit.is_none());
        rules.ledger_per_day = usual.ledger_per_day.filter(|_| self.daily_limit.is_none());
    }
}

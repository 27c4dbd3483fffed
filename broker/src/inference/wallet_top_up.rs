//! Funding a sub-account on a token ledger straight from the wallet, with one signature.

use infertab_bindings::{Revert, platform::boxed};
use infertab_protocol::{Address, Amount, B256, relay::Step};

use super::{
    Inference, SendOptions,
    relaying::{Outcome, Relayer, Relaying, keeps_raising},
};
use crate::{Error, tab::Tab};

impl Inference {
    /// On a token ledger, moves `amount` from the wallet to the sub-account with `provider`, for one
    /// signature and a fee. Requests do this by themselves. After a failure, it is safe to repeat
    /// on the same store.
    pub async fn fund_from_wallet(&self, provider: Address, amount: Amount) -> Result<(), Error> {
        self.require_token()?;
        let amount = Some(amount.ceil(self.0.chain.unit())).filter(|amount| !amount.is_zero());
        let (amount, relayer) = (amount.ok_or(Error::ZeroAmount)?, self.relayer(provider).await?);
        let (mut entry, mut exactly) = (self.0.tab(provider).await?, self.0.send_options());
        exactly.most_top_up = Amount::ZERO;
        let mut relaying = Relaying::begin(self, entry.tab(), provider, &exactly).await?;
        let is_moved =
            |relaying: &Relaying| relaying.taken.iter().any(|step| step.amount == amount);
        if !is_moved(&relaying) {
            self.deposit(&mut relaying, &relayer, amount, &exactly).await?;
        }
        // Another device's step may have taken the turn.
        let moved = if is_moved(&relaying) { Ok(()) } else { Err(Revert::Outdated.into()) };
        drop(relaying);
        entry.commit().await?;
        moved
    }

    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub(super) async fn top_up_from_wallet(
        &self,
        tab: &mut Tab,
        provider: Address,
        least: Amount,
        send_options: &SendOptions,
    ) -> Result<(), Error> {
        let known = tab.services.values().max_by_key(|known| known.read_at);
        let relayer = match known {
            Some(known) => self.relayer_at(provider, &known.offer.url).await?,
            None => self.relayer(provider).await?,
        };
        let before = (tab.ceiling, tab.signer);
        let mut relaying = Relaying::begin(self, tab, provider, send_options).await?;
        // `least` rests on an earlier reading, so the caller must work it out again.
        if (relaying.tab.ceiling, relaying.tab.signer) != before {
            return Ok(());
        }
        self.deposit(&mut relaying, &relayer, least, send_options).await
    }

    /// Moves at least `least`, and a whole step where the wallet and the budgets allow. A device
    /// with no grant gets one for that amount, from the same signature.
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    async fn deposit<'a>(
        &self,
        relaying: &mut Relaying<'a>,
        relayer: &Relayer,
        least: Amount,
        send_options: &SendOptions,
    ) -> Result<(), Error>
    where
        'a: 'async_recursion,
    {
        let provider = relayer.address;
        let (budget, unit, wallet) = (self.0.budget, self.0.chain.unit(), self.0.user()?);
        let (held, least) = (self.0.chain.wallet_balance(wallet).await?, least.ceil(unit));
        let signer = self.first_signer(relaying.tab, provider).await?;
        let wants_grant = self.current_device(relaying.tab).await?.is_none();
        let opens = wants_grant || !signer.is_zero();
        let mut fee = if opens { relayer.fees.open } else { relayer.fees.top_up };
        for _ in 0..2 {
            let (mut step, tab) = (relaying.step(Step::Deposit, relayer, fee)?, &*relaying.tab);
            // The wallet keeps what leaving through another provider can cost.
            let (spare, needed) =
                (held - step.fee - budget.relay_fee, least + step.fee + budget.relay_fee);
            if held < needed {
                return Err(Error::WalletShort { wallet, held, needed });
            }
            let spent = tab.retired + step.fee;
            self.within_budget(provider, spent + tab.ceiling + least)?;
            if let Some(log) = &send_options.log {
                log.afford(step.fee).await?;
            }
            let most = (budget.per_provider - spent - tab.ceiling).min(send_options.most_top_up);
            (step.amount, step.signer) =
                (budget.top_up.min(spare).min(most).floor(unit).max(least), signer);
            let (cap, mut salt) =
                (step.amount.min(budget.per_provider - spent - tab.total), B256::ZERO);
            if wants_grant && cap >= tab.ceiling + least - tab.accepted {
                let drafted = self.draft_grant(provider, cap, relaying.standing.epoch).await?;
                (step.grant, salt) = (Some(drafted.0), drafted.2);
            }
            match relaying.send(relayer, step, salt).await? {
                Outcome::Done => return Ok(()),
                Outcome::Asks(more) => fee = more,
            }
        }
        Err(keeps_raising())
    }

    /// A deposit that was mined after its call had given up has brought a grant, and cost a fee.
    #[cfg_attr(not(target_arch = "wasm32"), boxed)]
    #[cfg_attr(target_arch = "wasm32", boxed(?Send))]
    pub(super) async fn adopt_late_grant(
        &self,
        tab: &mut Tab,
        provider: Address,
        send_options: &SendOptions,
    ) -> Result<(), Error> {
        if !self.0.proposal(provider).await?.tab().relayed.is_empty() {
            Relaying::begin(self, tab, provider, send_options).await?;
        }
        Ok(())
    }

    /// A deposit of nothing can still acknowledge a signer.
    pub(super) async fn acknowledge_from_wallet(
        &self,
        tab: &mut Tab,
        provider: Address,
        signer: Address,
    ) -> Result<(), Error> {
        let (relayer, send_options) = (self.relayer(provider).await?, self.0.send_options());
        let mut relaying = Relaying::begin(self, tab, provider, &send_options).await?;
        let mut fee =
            if relaying.tab.signer.is_some() { relayer.fees.top_up } else { relayer.fees.open };
        for _ in 0..2 {
            let mut step = relaying.step(Step::Deposit, &relayer, fee)?;
            step.signer = signer;
            match relaying.send(&relayer, step, B256::ZERO).await? {
                Outcome::Done if relaying.tab.signer == Some(signer) => return Ok(()),
                Outcome::Done => {}
                Outcome::Asks(more) => fee = more,
            }
        }
        Err(keeps_raising())
    }
}

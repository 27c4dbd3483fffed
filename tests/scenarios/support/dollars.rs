//! A world with Base Sepolia's chain id, USDC's bytecode at its address there, and the known ledger.

use std::path::Path;

use alloy::{providers::Provider, rpc::types::Filter, signers::SignerSync, sol_types::SolEvent};
use infertab_bindings::{
    Chain, Preset, Rpc, RpcOptions, SignerWallet, abi::TokenInference::Relayed,
};
use infertab_broker::{Broker, RelayFees};
use infertab_dev::{CHEAP_GAS, CHEAP_TIP, Usdc};
use infertab_protocol::{
    Address, Amount, Clock,
    relay::{Authorization, SignedAuthorization, Step},
};

use super::{Anvil, PROVIDER, ROOT, Response, World, coins, key};

/// What each holder starts with.
pub(crate) const WEALTH: Amount = Amount::from_units(5 * 10u128.pow(18));

/// A chain with a preset's id and cheap gas, and with its USDC if it has that.
pub(crate) async fn usdc_on(preset: &Preset) -> (Anvil, Option<Usdc>) {
    let id = preset.chain_id.to_string();
    let mut anvil = Anvil::with(&[&["--chain-id", &id], CHEAP_GAS].concat()).await;
    let options = RpcOptions::new(Vec::new(), CHEAP_TIP.parse().ok(), None).unwrap();
    anvil.rpc = Rpc::connect_with(&anvil.url.parse().unwrap(), None, &options).await.unwrap();
    let Some(token) = preset.blueprint().token else { return (anvil, None) };
    let name = if preset.name == "base-sepolia" { "USDC" } else { "USD Coin" };
    let packages = Path::new(ROOT).join("node_modules");
    let usdc = Usdc::install(&anvil.rpc, &packages, token, name).await.unwrap();
    (anvil, Some(usdc))
}

impl World {
    /// With the provider not yet started.
    pub(crate) async fn idle_in_usdc(preset: &str, credit: &str) -> Self {
        let preset = Preset::named(preset).unwrap();
        let (anvil, usdc) = usdc_on(preset).await;
        let wallet = SignerWallet(anvil.funded(PROVIDER).await);
        preset.blueprint().deploy(&anvil.rpc, &wallet).await.unwrap();
        let chain = Chain::at(anvil.rpc.clone(), preset.ledger).await.unwrap();
        let mut world = Self::idle_on(anvil, chain, credit).await;
        world.usdc = usdc;
        world.environment.push(("INFERTAB_PRIORITY_FEE".into(), CHEAP_TIP.into()));
        world
    }

    pub(crate) async fn in_usdc() -> Self {
        let mut world = Self::idle_in_usdc("base-sepolia", "0.002").await;
        world.restart().await;
        world
    }

    pub(crate) fn usdc(&self) -> &Usdc {
        self.usdc.as_ref().unwrap()
    }

    /// A user with 5 USDC, no gas and no ledger.
    pub(crate) async fn holder(&self, user: u8) -> Broker {
        self.usdc().mint(key(user).address(), WEALTH).await.unwrap();
        self.device(user).await
    }

    pub(crate) async fn wallet(&self, user: u8) -> Amount {
        self.chain.wallet_balance(key(user).address()).await.unwrap()
    }

    /// Each step of a wallet that has been mined, with its fee.
    pub(crate) async fn relayed(&self, user: Address) -> Vec<(Step, Amount)> {
        let filter = Filter::new().address(self.chain.serving()).from_block(0);
        let filter = filter.event_signature(Relayed::SIGNATURE_HASH).topic2(user.into_word());
        let logs = self.anvil.rpc.node().get_logs(&filter).await.unwrap();
        let steps = [Step::Deposit, Step::Release, Step::RequestExit, Step::FinishExit];
        let events = logs.iter().map(|log| Relayed::decode_log_data(log.data()).unwrap());
        events.map(|it| (steps[usize::from(it.step)], Amount::from_units(it.fee.to()))).collect()
    }

    pub(crate) async fn relay_fees_of(&self, user: Address) -> Amount {
        self.relayed(user).await.into_iter().map(|(_, fee)| fee).sum()
    }

    /// A wallet that started with 5 USDC has paid `bought` and its relay fees, and has all the rest.
    pub(crate) async fn assert_paid(&self, user: Address, bought: Amount) {
        let in_ledger = self.chain.statement(user).await.unwrap().unwrap().total;
        let kept = in_ledger + self.chain.wallet_balance(user).await.unwrap();
        assert_eq!(kept + bought + self.relay_fees_of(user).await, WEALTH);
    }

    /// The tokens in the ledger are exactly what it owes these users and providers.
    pub(crate) async fn assert_books(&self, parties: impl IntoIterator<Item = Address>) {
        let mut owed = Amount::ZERO;
        for party in parties {
            owed += self.chain.statement(party).await.unwrap().map_or(Amount::ZERO, |it| it.total);
            for serving in [self.chain.serving(), self.chain.tuning()] {
                owed += self.chain.earnings_in(serving, party).await.unwrap();
            }
        }
        assert_eq!(self.chain.wallet_balance(self.chain.ledger()).await.unwrap(), owed);
    }

    /// A first deposit of 1 USDC for the quoted fee, made without the broker.
    pub(crate) async fn deposit(&self, user: u8) -> Authorization {
        let quote = Response::of(self.http.get(self.url("relay"))).await.json();
        Authorization {
            step: Step::Deposit,
            user: key(user).address(),
            provider: self.provider,
            relayer: self.provider,
            amount: coins("1"),
            fee: serde_json::from_value::<RelayFees>(quote).unwrap().open,
            signer: self.signer.address(),
            grant: None,
            turn: 0,
            valid_before: self.clock.now() + 600,
        }
    }

    pub(crate) async fn signed(&self, user: u8, message: Authorization) -> SignedAuthorization {
        let data = self.chain.typed_data(&message).await.unwrap().unwrap();
        let signature = key(user).sign_hash_sync(&data.eip712_signing_hash().unwrap()).unwrap();
        SignedAuthorization { message, signature: signature.as_bytes().into() }
    }

    pub(crate) async fn relay(&self, signed: &SignedAuthorization) -> Response {
        Response::of(self.http.post(self.url("relay")).json(signed)).await
    }
}

//! Finding remote tools, calling them and paying for them.

use std::time::Duration;

use infertab_broker::routing::{Listing, Rules};
use nostr::{event::Event, key::PublicKey};
use serde::Serialize;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep_until, timeout};

use super::{
    ANNOUNCEMENT, EXECUTE_TOOL, FEEDBACK, LIST_TOOLS, MARKET, PAYMENT_REQUIRED, REQUEST, RESPONSE,
};
use crate::{
    Buyer, Error,
    buyer::{LightningPayment, Served, Terms},
    event::{Draft, Read, ago, kinds, random},
    lightning::Msat,
    relay::Subscription,
    schema,
};

/// Other bridges announce themselves only when they start.
const ACTIVE: u64 = 7 * 24 * 3600;
const LIST_TIME: Duration = Duration::from_secs(5);
const FIRST_FEEDBACK: Duration = Duration::from_secs(30);
const MOST_SELLERS: usize = 50;

/// The DVMCP market.
#[derive(Clone)]
pub struct Dvmcp(pub Buyer);

/// A tool that a seller offers. All but the key is a stranger's text.
#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub struct RemoteTool {
    /// Who sells it.
    #[serde(rename = "provider")]
    pub seller: PublicKey,
    /// Its name at that seller.
    pub name: String,
    /// What it does.
    pub description: String,
    /// The JSON Schema of its parameters.
    pub input_schema: Value,
    /// What a call costs, or may cost where the seller states no price.
    #[serde(rename = "priceMsat")]
    pub price: Msat,
}

impl RemoteTool {
    /// Its price for people to read.
    pub fn price_text(&self) -> String {
        if self.price == Msat::ZERO { "free".into() } else { self.price.to_string() }
    }

    /// As one of all that is for sale, with the type `tool`.
    pub fn listing(&self) -> Listing {
        let terms = Terms {
            name: &self.name,
            model: &self.name,
            url: "",
            fixed: self.price,
            per_token: Msat::ZERO,
            default_max_tokens: None,
        };
        let mut listing = terms.listing(MARKET, self.seller);
        (listing.offer.service_type, listing.public) = ("tool".into(), true);
        listing
    }
}

/// The specification's announcements name tools without prices, whatever they cost. Those of its
/// implementation give the price of each tool that has one.
fn is_listed_as_free(announcement: &Event, tool: &str) -> bool {
    let states_prices = announcement.rows("t").any(|row| row.len() > 1)
        || announcement.value("d").is_some_and(|name| name.starts_with("dvm-announcement-"));
    states_prices && announcement.rows("t").any(|row| row == [tool])
}

impl Dvmcp {
    /// The tools in `list`, with the prices in its tags or else in those of the `announcement`.
    fn read(&self, list: &Event, announcement: Option<&Event>) -> Vec<RemoteTool> {
        let tool = |tool: &Value| {
            let name = tool["name"].as_str()?;
            let stated =
                [list].into_iter().chain(announcement).flat_map(|event| event.rows("t")).find_map(
                    |row| match row {
                        [named, price, unit @ ..]
                            if named == name
                                && unit.first().is_none_or(|unit| unit.starts_with("sat")) =>
                        {
                            price.parse().ok()
                        }
                        _ => None,
                    },
                );
            let stated =
                stated.or(is_listed_as_free(announcement.unwrap_or(list), name).then_some(0));
            Some(RemoteTool {
                seller: list.pubkey,
                name: name.into(),
                description: tool["description"].as_str().unwrap_or_default().into(),
                input_schema: tool["inputSchema"].clone(),
                price: stated.map_or(self.0.options.max_quote, Msat::from_sats),
            })
        };
        list.json()["tools"].as_array().into_iter().flatten().filter_map(tool).collect()
    }

    async fn announcements(&self, seller: Option<PublicKey>) -> Result<Vec<Event>, Error> {
        let filter = kinds([ANNOUNCEMENT]).hashtag("mcp").since(ago(ACTIVE));
        let mut found = self
            .0
            .relays
            .fetch(seller.into_iter().fold(filter, |filter, seller| filter.author(seller)))
            .await?;
        found.retain(|event| event.has("k", REQUEST) && event.has("capabilities", "mcp-1.0"));
        Ok(found)
    }

    /// The tools in announcements. Their sellers may be gone, and their schemas left out.
    pub async fn announced(&self) -> Result<Vec<RemoteTool>, Error> {
        Ok(self
            .announcements(None)
            .await?
            .iter()
            .flat_map(|event| self.read(event, None))
            .collect())
    }

    /// The full specifications from one seller, or from every announced one that replies.
    pub async fn tools(&self, seller: Option<PublicKey>) -> Result<Vec<RemoteTool>, Error> {
        let mut announcements = self.announcements(seller).await?;
        if let Some(seller) = seller {
            return self.list(seller, announcements.first()).await;
        }
        let mut sellers = std::collections::HashSet::new();
        announcements
            .retain(|event| !self.read(event, None).is_empty() && sellers.insert(event.pubkey));
        let lists = announcements
            .iter()
            .take(MOST_SELLERS)
            .map(|event| self.list(event.pubkey, Some(event)));
        Ok(futures::future::join_all(lists).await.into_iter().flatten().flatten().collect())
    }

    async fn list(
        &self,
        seller: PublicKey,
        announcement: Option<&Event>,
    ) -> Result<Vec<RemoteTool>, Error> {
        let mut responses = self.request(seller, LIST_TOOLS, String::new(), [RESPONSE]).await?;
        let list = timeout(LIST_TIME, responses.next()).await;
        let list = list.map_err(|_| {
            Error::Peer("the seller does not list its tools. It may be offline".into())
        })?;
        let result = list.json();
        if result["isError"] == true {
            let words = result["content"][0]["text"].as_str().unwrap_or_default();
            return Err(Error::peer("the seller does not list its tools", words));
        }
        Ok(self.read(&list, announcement))
    }

    async fn request(
        &self,
        seller: PublicKey,
        command: &str,
        content: String,
        answers: impl IntoIterator<Item = u16>,
    ) -> Result<Subscription, Error> {
        // Two equal calls in one second would otherwise be one event.
        let draft = Draft::new(REQUEST, content)
            .tag("c", command)
            .tag("p", seller)
            .tag("output", "application/json")
            .tag("salt", random());
        let request = draft.sign(&self.0.keys);
        let answers =
            self.0.relays.watch([kinds(answers).author(seller).event(request.id)]).await?;
        self.0.relays.publish(&request).await.map(|()| answers)
    }

    /// Calls a tool within the `rules` and the budgets of the journal's `key`, and gives MCP's
    /// result. Anyone can read the parameters and the result.
    pub async fn call(
        &self,
        tool: &RemoteTool,
        parameters: Value,
        key: Option<&str>,
        rules: &Rules,
    ) -> Result<Value, Error> {
        schema::check(&tool.input_schema, &parameters, "the parameters")?;
        let purchase = self.0.reserve(tool.listing(), key, rules).await?;
        let mut payment = LightningPayment::begin(&self.0, purchase).await?;
        let content = json!({"name": tool.name, "parameters": parameters, "timeout": rules.timeout.as_millis() as u64});
        let result = self.execute(tool.seller, content, &mut payment).await;
        payment.end(result.map(|result| (result, Served::default()))).await
    }

    async fn execute(
        &self,
        seller: PublicKey,
        content: Value,
        payment: &mut LightningPayment,
    ) -> Result<Value, Error> {
        let mut events =
            self.request(seller, EXECUTE_TOOL, content.to_string(), [RESPONSE, FEEDBACK]).await?;
        let (mut deadline, mut paying) =
            (payment.deadline.min(Instant::now() + FIRST_FEEDBACK), false);
        loop {
            let event = tokio::select! {
                event = events.next() => event,
                refused = payment.refused() => return Err(refused),
                () = sleep_until(deadline) => return Err(Error::Peer("the tool's result did not come in time".into())),
            };
            deadline = payment.deadline;
            let (result, status) = (event.json(), event.rows("status").next().unwrap_or_default());
            if event.kind.as_u16() == RESPONSE {
                return match (result["isError"] == true, result["content"].is_array()) {
                    (false, true) => Ok(result),
                    _ => Err(Error::peer(
                        "the call failed",
                        result["content"][0]["text"].as_str().unwrap_or("the result is not MCP's"),
                    )),
                };
            }
            match status.first().map(String::as_str) {
                Some("error") => {
                    return Err(Error::peer(
                        "the call failed",
                        status.get(1).filter(|words| !words.is_empty()).unwrap_or(&event.content),
                    ));
                }
                Some(PAYMENT_REQUIRED) if !paying => {
                    let amount = event.rows("amount").next().unwrap_or_default();
                    let quoted =
                        amount.first().and_then(|sats| sats.parse().ok()).map(Msat::from_sats);
                    let invoice = event
                        .value("invoice")
                        .or(amount.get(1).map(String::as_str))
                        .unwrap_or_default();
                    drop(payment.pay(invoice, quoted).await?);
                    paying = true;
                }
                _ => {}
            }
        }
    }
}

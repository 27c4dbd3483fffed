//! Services as text.

use std::collections::HashMap;

use infertab_broker::routing::{LEDGER, Listing};
use infertab_markets::lightning::SAT;
use infertab_protocol::{Amount, Prices, Service, SignedStatement, attestation::ATTESTED};
use infertab_zerog as zerog;

use crate::output::{currency, currency_with_id, narrow_table, table};

const NONE_LISTED: &str = "No services are listed.";
/// With the indent, the table fits 100 columns.
const WIDTH: u16 = 98;

pub(super) struct Row {
    pub(super) listing: Listing,
    /// `None` unless it was asked.
    pub(super) is_up: Option<bool>,
    pub(super) context: Option<u64>,
    pub(super) statement: Option<SignedStatement>,
}

impl From<Listing> for Row {
    fn from(listing: Listing) -> Self {
        Self { listing, is_up: None, context: None, statement: None }
    }
}

/// What a listing says of itself. `infertab attest` checks it.
pub(crate) fn proof(verifiability: &str) -> &'static str {
    if verifiability == ATTESTED { "attested" } else { "signed-only" }
}

fn proof_of(listing: &Listing) -> &'static str {
    match listing.offer.verifiability.as_str() {
        _ if listing.currency == SAT => "none",
        zerog::UNSIGNED if listing.market == zerog::MARKET => "unsigned",
        claimed => proof(claimed),
    }
}

pub(super) fn listing_of(service: &Service) -> Listing {
    Listing::new(
        LEDGER,
        service.provider.to_string(),
        currency().id().into(),
        service.offer.clone(),
    )
}

pub(crate) fn list(services: &[Service]) -> String {
    by_seller(services.iter().map(|service| listing_of(service).into()).collect())
}

pub(crate) fn table_of(services: &[Listing]) -> String {
    by_seller(services.iter().cloned().map(Row::from).collect())
}

fn state(row: &Row) -> String {
    row.is_up.map_or("-", |is_up| if is_up { "up" } else { "down" }).into()
}

fn price(Listing { currency, flat_price, offer, .. }: &Listing) -> String {
    let (currency, Prices { input, output, .. }) = (currency_with_id(currency), offer.prices);
    let tokens =
        format!("{} / {}", input * Prices::MILLION, currency.show(output * Prices::MILLION));
    match (flat_price.is_zero(), (input + output).is_zero()) {
        (true, true) => "free".into(),
        (true, false) => tokens,
        (false, true) => format!("{} each", currency.show(*flat_price)),
        (false, false) => format!("{tokens} + {flat_price} each"),
    }
}

/// The rows of each seller together, those of sellers that are up first. A Nostr key counts as the
/// provider that has vouched for it.
fn sellers(rows: Vec<Row>) -> Vec<Vec<Row>> {
    let vouched = |row: &Row| Some((row.listing.nostr_key.clone()?, row.listing.seller.clone()));
    let providers: HashMap<_, _> = rows.iter().filter_map(vouched).collect();
    let (mut places, mut groups) = (HashMap::new(), Vec::<Vec<Row>>::new());
    for row in rows {
        let seller = providers.get(&row.listing.seller).unwrap_or(&row.listing.seller).clone();
        let place = *places.entry(seller).or_insert(groups.len());
        groups.resize_with(groups.len().max(place + 1), Vec::new);
        groups[place].push(row);
    }
    groups.sort_by_key(|rows| !rows.iter().any(|row| row.is_up == Some(true)));
    groups
}

/// Each of a seller's names on a line of its own, since a name is too long for a column.
fn heading(rows: &[Row]) -> String {
    let mut names = Vec::new();
    for Row { listing, .. } in rows {
        let name = match proof_of(listing) {
            "none" => format!("{} on Nostr, with no receipts", listing.seller),
            proof => format!("{} {proof} provider", listing.seller),
        };
        if !names.contains(&name) {
            names.push(name);
        }
    }
    names.join("\n")
}

pub(super) fn by_seller(rows: Vec<Row>) -> String {
    if rows.is_empty() {
        return NONE_LISTED.into();
    }
    let doubts: String = rows.iter().filter_map(|row| doubt(&row.listing)).collect();
    let was_asked = rows.iter().any(|row| row.is_up.is_some());
    let mut header = vec!["MODEL", "SERVICE", "MARKET", "PRICE", "STATE", "CONTEXT"];
    header.truncate(if was_asked { 6 } else { 4 });
    // All sellers share one table, so that it aligns. No service has an empty row, so one of those
    // holds the place of each heading.
    let (groups, mut cells) = (sellers(rows), Vec::new());
    for rows in &groups {
        cells.push(vec![String::new()]);
        cells.extend(rows.iter().map(|row| {
            let Listing { market, offer, .. } = &row.listing;
            let context = row.context.map_or("-".into(), |tokens| tokens.to_string());
            let [mut model, name] = [&offer.model, &offer.name].map(|text| squeezed(text));
            model.extend(row.statement.iter().map(|it| format!(" ({})", it.message.quantization)));
            let all = [model, name, (*market).into(), price(&row.listing), state(row), context];
            all[..header.len()].to_vec()
        }));
    }
    let (table, mut headings) =
        (narrow_table(&header, cells, WIDTH), groups.iter().map(|it| heading(it)));
    let lines = table.split('\n').map(|line| match line.is_empty() {
        true => format!("\n{}", headings.next().unwrap_or_default()),
        false => format!("  {line}"),
    });
    format!(
        "{}\n\nPRICE is for a million tokens in / out, and where it says so for each request.{doubts}",
        lines.collect::<Vec<_>>().join("\n")
    )
}

/// A stranger's text with no run of blanks, which could wrap into a line that looks empty.
fn squeezed(text: &str) -> String {
    let shown = infertab_protocol::text::one_line(text);
    shown.split_whitespace().collect::<Vec<_>>().join(" ")
}

pub(super) fn wide(rows: &[Row]) -> String {
    if rows.is_empty() {
        return NONE_LISTED.into();
    }
    let cells = rows.iter().map(|row| {
        let Listing { market, seller, currency, flat_price, offer, .. } = &row.listing;
        let price = |amount: Amount| currency_with_id(currency).show(amount);
        vec![
            market.to_string(),
            seller.clone(),
            offer.name.clone(),
            offer.model.clone(),
            price(offer.prices.input * Prices::MILLION),
            price(offer.prices.output * Prices::MILLION),
            price(*flat_price),
            price(offer.credit),
            proof_of(&row.listing).into(),
            state(row),
            offer.url.clone(),
            row.statement.as_ref().map_or("-".into(), |it| {
                format!("{} {}", it.message.weights, it.message.quantization)
            }),
        ]
    });
    let header =
        "MARKET PROVIDER SERVICE MODEL INPUT OUTPUT REQUEST CREDIT PROOF STATE ENDPOINT WEIGHTS";
    let (header, doubts): (Vec<_>, String) =
        (header.split(' ').collect(), rows.iter().filter_map(|row| doubt(&row.listing)).collect());
    format!("{}\n\nINPUT and OUTPUT are prices per million tokens.{doubts}", table(&header, cells))
}

/// A price that is too low harms only its seller, who is warned of it. A coin with no name may be
/// worth anything.
fn doubt(Listing { seller, currency, offer, .. }: &Listing) -> Option<String> {
    let currency = currency_with_id(currency);
    let doubt = currency.doubt(offer.prices.input.max(offer.prices.output))?;
    let is_dear = doubt.ends_with("high") && currency.rough_dollars().is_some();
    is_dear.then(|| format!("\nwarning: at {seller},\n  {doubt}."))
}

#[test]
fn any_names_and_prices_fit_100_columns_under_their_own_seller() {
    use infertab_protocol::Offer;

    let row = |seller: &str, model: String, price: Amount| {
        let offer = Offer {
            name: model.chars().take(64).collect(),
            service_type: "chatbot".into(),
            url: String::new(),
            model,
            verifiability: String::new(),
            prices: Prices { input: price, cached_input: price, output: price },
            credit: price,
            default_max_tokens: 1,
        };
        let mut listing = Listing::new("nip174-ledger", seller.repeat(64), SAT.into(), offer);
        listing.flat_price = price;
        Row { listing, is_up: Some(false), context: Some(u64::MAX), statement: None }
    };
    let text = by_seller(vec![
        row("a", "模型".repeat(60), Amount::MAX),
        row("b", format!("x{}\n\ny", " ".repeat(200)), Amount::from_units(1)),
        row("c", "last".into(), Amount::ZERO),
        row("a", "second".into(), Amount::COIN),
    ]);
    assert!(text.lines().all(|line| console::measure_text_width(line) <= 100), "{text}");
    let places = ["aaaa", "模型", "second", "bbbb", "x y", "cccc", "last"].map(|it| text.find(it));
    assert!(places[0].is_some() && places.is_sorted(), "{text}");
}

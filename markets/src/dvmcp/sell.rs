//! The bridge from Nostr to MCP servers.

use std::time::{Duration, Instant};

use nostr::{
    event::Event,
    filter::{Filter, SingleLetterTag},
};
use serde::Deserialize;
use serde_json::{Map, Value, json};
use tokio::sync::watch;

use super::{
    ANNOUNCEMENT, EXECUTE_TOOL, FEEDBACK, LIST_TOOLS, PAYMENT_REQUIRED, REQUEST, RESPONSE,
};
use crate::{
    Error,
    event::{Draft, Read, kinds},
    lightning::Msat,
    schema,
    seller::{Job, Pay, Placed, Request, Stage, Stand, Work, account_of_key, fresh},
};

/// An announcement with more bytes of specifications leaves the schemas out.
const LIGHT: usize = 8 << 10;
const PARTIAL_EVERY: Duration = Duration::from_secs(1);

#[derive(Deserialize)]
struct Call {
    name: String,
    parameters: Map<String, Value>,
    /// In milliseconds.
    timeout: Option<f64>,
}

pub(crate) fn filters(stand: &Stand) -> Vec<Filter> {
    let requests = kinds([REQUEST]).since(fresh());
    let lists = requests.clone().custom_tag(SingleLetterTag::LOWERCASE_C, LIST_TOOLS);
    if stand.config.mcp.is_empty() {
        Vec::new()
    } else {
        vec![requests.pubkey(stand.keys.public_key()), lists]
    }
}

fn with_prices(stand: &Stand, draft: Draft, tools: &[Value]) -> Draft {
    let names = tools.iter().filter_map(|tool| tool["name"].as_str());
    names.fold(draft, |draft, name| {
        draft.row("t", [name, &stand.tools.price(name).to_string(), "sats"])
    })
}

fn lightened(mut tools: Vec<Value>) -> Vec<Value> {
    if json!(tools).to_string().len() > LIGHT {
        tools
            .iter_mut()
            .filter_map(Value::as_object_mut)
            .for_each(|tool| drop(tool.remove("inputSchema")));
    }
    tools
}

pub(crate) fn announcement(stand: &Stand, closed: bool) -> Option<Draft> {
    let tools = if closed { Vec::new() } else { lightened(stand.tools.specifications()) };
    let content = json!({"name": stand.config.name, "about": stand.config.about, "tools": tools});
    let draft = Draft::new(ANNOUNCEMENT, content)
        .tag("d", "dvm-announcement-infertab")
        .tag("k", REQUEST)
        .tag("capabilities", "mcp-1.0")
        .tag("t", "mcp");
    (!stand.config.mcp.is_empty()).then(|| with_prices(stand, draft, &tools))
}

/// Clients look for the words in the tag, or in the content.
fn feedback(request: &Event, status: &str, words: &str) -> Draft {
    Draft::new(FEEDBACK, words).row("status", [status, words]).answering(request)
}

fn response(request: &Event, content: &Value, status: &str) -> Draft {
    let command = if request.has("c", LIST_TOOLS) { LIST_TOOLS } else { EXECUTE_TOOL };
    Draft::new(RESPONSE, content)
        .tag("c", format!("{command}-response"))
        .answering(request)
        .tag("status", status)
}

fn refusal(request: &Event, words: &str) -> [Draft; 2] {
    let result = json!({"content": [{"type": "text", "text": words}], "isError": true});
    [feedback(request, "error", words), response(request, &result, "error")]
}

/// For a job that has an order.
async fn refuse(stand: &Stand, request: &Event, words: &str) -> Result<(), Error> {
    let [status, result] = refusal(request, words);
    stand.say(status).await?;
    stand.say(result).await
}

async fn refuse_unpaid(stand: &Stand, request: &Event, words: &str) -> Result<(), Error> {
    let [status, result] = refusal(request, words);
    stand.mention(status).await?;
    stand.mention(result).await
}

pub(crate) async fn turn_away(stand: &Stand, request: &Event, words: &str) -> Result<(), Error> {
    stand.cashier.decline(request, Job::Dvmcp { request: request.clone().into() }).await?;
    refuse_unpaid(stand, request, words).await
}

fn read(request: &Event) -> Result<Call, Error> {
    serde_json::from_str(&request.content).map_err(|error| {
        Error::Request(format!("the content needs a `name` and an object of `parameters`: {error}"))
    })
}

pub(crate) async fn respond(stand: &Stand, request: Event) -> Result<(), Error> {
    if request.has("c", LIST_TOOLS) {
        stand.tools.refresh().await;
        let tools = stand.tools.specifications();
        return stand
            .mention(with_prices(
                stand,
                response(&request, &json!({"tools": tools}), "success"),
                &tools,
            ))
            .await;
    }
    let order = match place(stand, &request).await {
        Ok(Placed::New(order)) => order,
        Ok(_) => return Ok(()),
        Err(error) => return refuse_unpaid(stand, &request, &error.for_customer()).await,
    };
    if let Some(invoice) = &order.invoice {
        // The specification has the invoice beside the amount, and its implementation in a tag of its own.
        let amount = [invoice.amount.sats().to_string(), invoice.text.clone()];
        stand
            .say(
                feedback(&request, PAYMENT_REQUIRED, "")
                    .row("amount", amount)
                    .tag("invoice", &invoice.text),
            )
            .await?;
    }
    see_to(stand, &request).await
}

async fn place(stand: &Stand, request: &Event) -> Result<Placed, Error> {
    let id = request.id.to_hex();
    if stand.cashier.book.order(&id).await?.is_some() {
        return Ok(Placed::Known);
    }
    if !request.has("c", EXECUTE_TOOL) {
        return Err(Error::Request(format!(
            "the commands are `{LIST_TOOLS}` and `{EXECUTE_TOOL}`"
        )));
    }
    let Call { name, parameters, timeout } = read(request)?;
    if timeout.is_some_and(|timeout| timeout < 1.0) {
        return Err(Error::Request("`timeout` is a positive number of milliseconds".into()));
    }
    schema::check(&stand.tools.schema(&name).await?, &parameters.into(), "the parameters")?;
    let (account, price) =
        (Some(account_of_key(request.pubkey)), Msat::from_sats(stand.tools.price(&name)));
    let job = Job::Dvmcp { request: request.clone().into() };
    stand.cashier.place(Request::new(Some(id), account, job, price, Pay::Held)).await
}

pub(crate) async fn see_to(stand: &Stand, request: &Event) -> Result<(), Error> {
    match stand.cashier.see_to(&request.id.to_hex(), |_| execute(stand, request)).await? {
        Some(order) if order.stage == Stage::Expired => {
            refuse_unpaid(stand, request, "the invoice expired unpaid").await
        }
        Some(order) => match order.failure() {
            Some(words) => refuse(stand, request, &words).await,
            None => Ok(()),
        },
        None => Ok(()),
    }
}

async fn execute(stand: &Stand, request: &Event) -> Result<Work, Error> {
    let (Call { name, parameters, timeout }, began) = (read(request)?, Instant::now());
    stand.say(feedback(request, "processing", "")).await?;
    let (tell, mut progress) = watch::channel(String::new());
    let partials = async {
        while progress.changed().await.is_ok() {
            let words = progress.borrow_and_update().clone();
            stand.mention(feedback(request, "partial", &words)).await.ok();
            tokio::time::sleep(PARTIAL_EVERY).await;
        }
        std::future::pending().await
    };
    let patience = timeout.map(|timeout| Duration::from_millis(timeout as u64));
    let mut result = tokio::select! {
        result = stand.tools.call(&name, parameters, patience, |words| drop(tell.send(words))) => result?,
        never = partials => never,
    };
    if result["isError"] == true {
        return Err(Error::peer(
            "the tool failed",
            result["content"][0]["text"].as_str().unwrap_or_default(),
        ));
    }
    (result["isError"], result["metadata"]) =
        (json!(false), json!({"processing_time": began.elapsed().as_secs_f64()}));
    let response = response(request, &result, "success").sign(&stand.keys);
    stand.relays.check(&response).await?;
    stand.say(feedback(request, "success", "")).await?;
    stand.relays.publish(&response).await.map(|()| Work::default())
}

#[test]
fn large_schemas_are_left_out_of_an_announcement() {
    let tool = |size| json!({"name": "a", "inputSchema": {"title": "a".repeat(size)}});
    assert_eq!(lightened(vec![tool(10)]), [tool(10)]);
    assert_eq!(lightened(vec![tool(LIGHT)]), [json!({"name": "a"})]);
}

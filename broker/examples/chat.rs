//! Buys one streamed answer. With `infertab dev` running and its env file sourced:
//!
//! ```sh
//! cargo run -p infertab-broker --example chat -- "What is 2+2?"
//! ```
#![allow(clippy::print_stdout)]

use std::{env, error::Error};

use alloy::signers::local::PrivateKeySigner;
use futures::TryStreamExt;
use infertab_broker::{
    Broker, Network,
    openai::types::chat::{ChatCompletionRequestUserMessage, CreateChatCompletionRequestArgs},
};

fn setting(name: &str) -> Result<String, String> {
    env::var(name).map_err(|_| format!("{name} is not set. Source the env file of `infertab dev`"))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let network =
        Network::new(setting("INFERTAB_RPC_URL")?.parse()?, setting("INFERTAB_LEDGER")?.parse()?);
    let signer: PrivateKeySigner = setting("INFERTAB_PRIVATE_KEY")?.parse()?;
    let broker = Broker::builder(network).signer(signer).connect().await?;
    if broker.chain().available(broker.user()?).await?.is_none() {
        broker.ledger().add("1".parse()?).await?;
    }

    let service = broker.inference().services().await?.pop().ok_or("no service is listed")?;
    let client = broker.inference().client(service.provider, &service.offer.name).await?;
    let prompt = env::args().nth(1).unwrap_or_else(|| "What is 2+2?".into());
    let request = CreateChatCompletionRequestArgs::default()
        .model(client.model())
        .messages([ChatCompletionRequestUserMessage::from(prompt).into()])
        // Every token is paid for, and a small model can run on to the end of its context.
        .max_completion_tokens(200u32)
        .build()?;

    let mut stream = client.chat_stream(request).await?;
    while let Some(chunk) = stream.try_next().await? {
        chunk
            .choices
            .iter()
            .flat_map(|choice| &choice.delta.content)
            .for_each(|text| print!("{text}"));
    }
    let receipt = stream.finish().await.ok_or("the answer was not paid for")?;
    println!(
        "\nVerified. Paid {} for {} tokens.",
        broker.chain().currency().show(receipt.fee),
        receipt.usage.output_tokens
    );
    Ok(())
}

use std::io::{IsTerminal, stdin};

use anyhow::{Context, Result, bail};
use clap::Args;
use futures::StreamExt;
use infertab_broker::{
    Broker, Client, Outcome, Receipt,
    openai::types::chat::{
        ChatCompletionRequestAssistantMessage, ChatCompletionRequestMessage as Message,
        ChatCompletionRequestSystemMessage, ChatCompletionRequestUserMessage,
        CreateChatCompletionRequest,
    },
};
use infertab_protocol::{
    Address, Amount, Service, parse_address,
    text::one_line,
    tuning::{ADAPTER_PREFIX, JobId},
};
use rustyline::{DefaultEditor, error::ReadlineError};
use serde::Serialize;

use super::{billing, services};
use crate::{
    files::argument_or_stdin,
    output::{Output, complain, note, spinner, write_out},
    settings::Settings,
};

#[derive(Args)]
pub(crate) struct Chat {
    /// One question, or `-` to read it from standard input. Without it, each line is a turn
    prompt: Option<String>,
    /// Whose service to use
    #[arg(long, env = "INFERTAB_PROVIDER", value_name = "ADDRESS", value_parser = parse_address)]
    provider: Option<Address>,
    /// The service's name
    #[arg(long, value_name = "NAME")]
    service: Option<String>,
    /// The service's model, or a deployed adapter of yours
    #[arg(long)]
    model: Option<String>,
    /// A system message
    #[arg(long, value_name = "TEXT")]
    system: Option<String>,
    /// The longest answer [default: the service's limit]
    #[arg(long, value_name = "TOKENS", value_parser = clap::value_parser!(u32).range(1..))]
    max_tokens: Option<u32>,
    /// The sampling temperature
    #[arg(long)]
    temperature: Option<f32>,
}

#[derive(Default, Serialize)]
struct Turn {
    id: String,
    content: String,
    verified: bool,
    fee: Amount,
    receipt: Option<Receipt>,
}

impl Chat {
    pub(super) async fn run(mut self, settings: &Settings, output: Output) -> Result<()> {
        let prompt = self.prompt.take().map(argument_or_stdin).transpose()?;
        let broker = settings.broker().await?;
        let adapter = self.find_adapter(&broker).await?;
        let service = self.choose(&broker).await?;
        self.model = Some(adapter.unwrap_or_else(|| service.offer.model.clone()));
        let client = broker.inference().client(service.provider, &service.offer.name).await?;
        let mut messages: Vec<Message> = self
            .system
            .iter()
            .map(|text| ChatCompletionRequestSystemMessage::from(text.as_str()).into())
            .collect();
        let Some(prompt) = prompt else { return self.converse(&client, messages, output).await };
        let turn = self.ask(&client, &mut messages, &prompt, output).await?;
        if output.json {
            output.result(&turn, "");
        }
        Ok(())
    }

    /// When the model is an adapter, narrows the choice to where that is deployed.
    async fn find_adapter(&mut self, broker: &Broker) -> Result<Option<String>> {
        let Some(model) = self.model.take_if(|model| model.starts_with(ADAPTER_PREFIX)) else {
            return Ok(None);
        };
        let (id, tuning) = (model.parse::<JobId>()?, broker.fine_tuning());
        let service = tuning.progress(id, u64::MAX).await?.deployed_on;
        self.service = Some(service.with_context(|| {
            format!("this adapter is not deployed. Run `infertab finetune deploy {id}`")
        })?);
        self.provider = Some(tuning.job(id).await?.provider);
        Ok(Some(id.adapter()))
    }

    /// Money never goes to a stranger picked by chance: the choice must come down to one service.
    async fn choose(&self, broker: &Broker) -> Result<Service> {
        let mut found =
            broker.chain().services(self.provider).await.map_err(infertab_broker::Error::from)?;
        found.retain(|Service { offer, .. }| {
            offer.service_type == "chatbot"
                && self.service.as_ref().is_none_or(|name| *name == offer.name)
                && self.model.as_ref().is_none_or(|model| *model == offer.model)
        });
        match found.len() {
            0 => bail!("no chat service matches. `infertab services` lists what is on offer"),
            1 => Ok(found.remove(0)),
            _ => bail!(
                "several services match. Choose with --provider, --service or --model.\n\n{}",
                services::list(&found)
            ),
        }
    }

    async fn converse(
        &self,
        client: &Client,
        mut messages: Vec<Message>,
        output: Output,
    ) -> Result<()> {
        let attended = stdin().is_terminal();
        let config = rustyline::Config::builder().auto_add_history(true);
        let behavior =
            if attended { rustyline::Behavior::PreferTerm } else { rustyline::Behavior::Stdio };
        let mut editor = DefaultEditor::with_config(config.behavior(behavior).build())?;
        if attended {
            note(format!(
                "Chatting with {}. Ctrl-C stops an answer, /clear starts over, Ctrl-D leaves.",
                one_line(self.model.as_deref().unwrap_or_default())
            ));
        }
        let (opening, mut turns) = (messages.len(), Vec::new());
        loop {
            let line = match editor.readline(if attended { "> " } else { "" }) {
                Ok(line) => line,
                Err(ReadlineError::Eof | ReadlineError::Interrupted) => break,
                Err(error) => return Err(error.into()),
            };
            match line.trim() {
                "" => {}
                "/exit" | "/quit" => break,
                "/clear" => messages.truncate(opening),
                prompt => match self.ask(client, &mut messages, prompt, output).await {
                    Ok(turn) if !turn.verified && !attended => {
                        turns.push(turn);
                        break;
                    }
                    Ok(turn) => turns.push(turn),
                    Err(error) if attended => complain(&error),
                    Err(error) => return Err(error),
                },
            }
        }
        if output.json {
            output.result(&turns, "");
        }
        note(format!("Paid {} coins in all.", turns.iter().map(|turn| turn.fee).sum::<Amount>()));
        Ok(())
    }

    /// Streams one answer, and adds the turn to `messages` when it is paid.
    async fn ask(
        &self,
        client: &Client,
        messages: &mut Vec<Message>,
        prompt: &str,
        output: Output,
    ) -> Result<Turn> {
        let question = Message::from(ChatCompletionRequestUserMessage::from(prompt));
        let request = CreateChatCompletionRequest {
            model: self.model.clone().unwrap_or_default(),
            messages: messages.iter().chain([&question]).cloned().collect(),
            max_completion_tokens: self.max_tokens,
            temperature: self.temperature,
            ..Default::default()
        };
        let mut interrupt = std::pin::pin!(crate::signals::stop_requested()?);
        let mut wait = Some(spinner("Waiting for the provider"));
        let mut stream = tokio::select! {
            stream = client.chat_stream(request) => stream?,
            () = &mut interrupt => bail!("stopped before the answer began"),
        };
        let (mut turn, mut failure) = (Turn::default(), None);
        while let Some(chunk) =
            tokio::select! { chunk = stream.next() => chunk, () = &mut interrupt => None }
        {
            let chunk = match chunk {
                Ok(chunk) => chunk,
                Err(error) => {
                    failure = Some(error);
                    break;
                }
            };
            let text: String =
                chunk.choices.into_iter().filter_map(|choice| choice.delta.content).collect();
            if !output.json && !text.is_empty() {
                wait = None;
                write_out(&text);
            }
            (turn.id, turn.content) = (chunk.id, turn.content + &text);
        }
        drop(wait);
        if !output.json && !turn.content.is_empty() {
            write_out("\n");
        }
        turn.receipt = stream.finish().await;
        if let Some(error) = failure {
            return Err(error.into());
        }
        if let Some(receipt) = &turn.receipt {
            (turn.fee, turn.verified) = (receipt.fee, receipt.outcome == Outcome::Completed);
            messages.extend([
                question,
                ChatCompletionRequestAssistantMessage::from(turn.content.as_str()).into(),
            ]);
        }
        if !output.json {
            note(
                turn.receipt
                    .as_ref()
                    .map_or_else(|| "stopped, and nothing was paid".into(), billing::mark),
            );
        }
        Ok(turn)
    }
}

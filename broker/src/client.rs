//! The managed client: async-openai on a transport that signs, verifies and pays.

use std::{
    io,
    pin::Pin,
    sync::{Arc, Mutex, PoisonError},
    task::{Context, Poll},
};

use async_openai::{
    config::OpenAIConfig,
    error::OpenAIError,
    middleware::HttpRequestFactory,
    types::{
        chat::{
            CreateChatCompletionRequest, CreateChatCompletionResponse,
            CreateChatCompletionStreamResponse,
        },
        completions::{CreateCompletionRequest, CreateCompletionResponse},
        embeddings::{CreateEmbeddingRequest, CreateEmbeddingResponse},
        stream::StreamResponse,
    },
};
use futures::{Stream, StreamExt, TryStreamExt};
use infertab_protocol::{Address, Receipt, Route, sse::Event, text::one_line};

use crate::{Error, Inference, Invalid, Metadata, Reply, Settlement};

/// A client for one service that signs, verifies and pays by itself. Clones can be used from many
/// tasks at once.
#[derive(Clone)]
pub struct Client {
    inference: Inference,
    provider: Address,
    service: Arc<str>,
    metadata: Arc<Metadata>,
}

/// A verified response, and what it cost.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Paid<T> {
    /// The response.
    pub response: T,
    /// The provider's receipt.
    pub receipt: Receipt,
}

/// The chunks of an answer. They are verified and paid when the stream ends without an error.
pub struct PaidStream<T> {
    chunks: StreamResponse<T>,
    record: Record,
}

/// What the transport learned during one call, which async-openai has no way to hand back.
#[derive(Clone, Default)]
struct Record(Arc<Mutex<Learned>>);

#[derive(Default)]
struct Learned {
    receipt: Option<Receipt>,
    settlement: Option<Settlement>,
    error: Option<Error>,
}

impl Inference {
    /// A managed client for one service.
    pub async fn client(&self, provider: Address, service: &str) -> Result<Client, Error> {
        let metadata = self.service_metadata(provider, service).await?.into();
        Ok(Client { inference: self.clone(), provider, service: service.into(), metadata })
    }
}

impl Client {
    /// The value of `model` for this service's requests.
    pub fn model(&self) -> &str {
        &self.metadata.model
    }

    /// A chat completion.
    pub async fn chat(
        &self,
        request: CreateChatCompletionRequest,
    ) -> Result<Paid<CreateChatCompletionResponse>, Error> {
        let record = Record::default();
        record.paid(self.recording(&record).chat().create(request).await)
    }

    /// A streamed chat completion.
    pub async fn chat_stream(
        &self,
        request: CreateChatCompletionRequest,
    ) -> Result<PaidStream<CreateChatCompletionStreamResponse>, Error> {
        let record = Record::default();
        let request = CreateChatCompletionRequest { stream: Some(true), ..request };
        record.stream(self.recording(&record).chat().create_stream(request).await)
    }

    /// A text completion.
    pub async fn completion(
        &self,
        request: CreateCompletionRequest,
    ) -> Result<Paid<CreateCompletionResponse>, Error> {
        let record = Record::default();
        record.paid(self.recording(&record).completions().create(request).await)
    }

    /// A streamed text completion.
    pub async fn completion_stream(
        &self,
        request: CreateCompletionRequest,
    ) -> Result<PaidStream<CreateCompletionResponse>, Error> {
        let record = Record::default();
        let request = CreateCompletionRequest { stream: Some(true), ..request };
        record.stream(self.recording(&record).completions().create_stream(request).await)
    }

    /// Embeddings.
    pub async fn embeddings(
        &self,
        request: CreateEmbeddingRequest,
    ) -> Result<Paid<CreateEmbeddingResponse>, Error> {
        let record = Record::default();
        record.paid(self.recording(&record).embeddings().create(request).await)
    }

    /// A plain async-openai client that pays in the same way, for code that expects one and for
    /// its `_byot` calls. It does not hand back receipts.
    pub fn openai(&self) -> async_openai::Client<OpenAIConfig> {
        self.recording(&Record::default())
    }

    /// The transport replaces async-openai's own, whose retries would replay a header. Only the
    /// body and the route are taken from its request, so no `OPENAI_API_KEY` reaches a provider.
    fn recording(&self, record: &Record) -> async_openai::Client<OpenAIConfig> {
        let config = OpenAIConfig::new().with_api_base(&self.metadata.endpoint).with_api_key("");
        let (client, record) = (self.clone(), record.clone());
        let transport =
            tower::service_fn(move |request| client.clone().carry(request, record.clone()));
        async_openai::Client::build(self.inference.0.web.http.clone(), config)
            .with_http_service(transport)
    }

    async fn carry(
        self,
        request: HttpRequestFactory,
        record: Record,
    ) -> Result<reqwest::Response, OpenAIError> {
        let request = request.build().await?;
        let route = Route::of_path(request.url().path());
        let Some((route, body)) = route.zip(request.body().and_then(reqwest::Body::as_bytes))
        else {
            return Err(OpenAIError::InvalidArgument(
                "only chat, completions and embeddings are sold".into(),
            ));
        };
        let reply = self.inference.send(self.provider, &self.service, route, body).await;
        let body = match reply.map_err(|error| OpenAIError::Boxed(error.into()))? {
            Reply::Whole { body, receipt } => {
                record.with(|learned| learned.receipt = Some(*receipt));
                reqwest::Body::from(body)
            }
            Reply::Stream(events, settlement) => {
                record.with(|learned| learned.settlement = Some(settlement));
                let chunks = futures::stream::try_unfold(events, async |mut events| {
                    Ok(events.next().await?.map(|data| (Event::Data(data).encode(), events)))
                });
                reqwest::Body::wrap_stream(chunks.map_err(move |error: Error| {
                    let text = error.to_string();
                    record.with(|learned| learned.error = Some(error));
                    io::Error::other(text)
                }))
            }
        };
        Ok(http::Response::new(body).into())
    }
}

impl Record {
    fn with<T>(&self, visit: impl FnOnce(&mut Learned) -> T) -> T {
        visit(&mut self.0.lock().unwrap_or_else(PoisonError::into_inner))
    }

    fn paid<T>(&self, response: Result<T, OpenAIError>) -> Result<Paid<T>, Error> {
        let response = response.map_err(|error| self.explain(error))?;
        Ok(Paid {
            response,
            receipt: self.with(|learned| learned.receipt.take()).ok_or(Invalid::NoReceipt)?,
        })
    }

    fn stream<T>(
        &self,
        chunks: Result<StreamResponse<T>, OpenAIError>,
    ) -> Result<PaidStream<T>, Error> {
        Ok(PaidStream {
            chunks: chunks.map_err(|error| self.explain(error))?,
            record: self.clone(),
        })
    }

    fn explain(&self, error: OpenAIError) -> Error {
        let foreign = |error: &dyn ToString| Error::OpenAi(one_line(&error.to_string()));
        match error {
            OpenAIError::Boxed(boxed) => {
                boxed.downcast().map_or_else(|other| foreign(&other), |ours| *ours)
            }
            other => self.with(|learned| learned.error.take()).unwrap_or_else(|| foreign(&other)),
        }
    }
}

impl<T> PaidStream<T> {
    /// The receipt of a stream that has ended. On one that has not, this cancels the request and
    /// pays for the tokens produced. `None` means that nothing was paid.
    pub async fn finish(self) -> Option<Receipt> {
        drop(self.chunks);
        match self.record.with(|learned| learned.settlement.take()) {
            Some(settlement) => settlement.receipt().await,
            None => self.record.with(|learned| learned.receipt.take()),
        }
    }
}

impl<T> Stream for PaidStream<T> {
    type Item = Result<T, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.chunks.poll_next_unpin(context).map_err(|error| self.record.explain(error))
    }
}

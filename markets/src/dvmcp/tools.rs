//! The operator's MCP servers, started as child processes and again when they die.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use rmcp::{
    ClientHandler, RoleClient, ServiceExt,
    model::{
        CallToolRequest, CallToolRequestParams, ClientRequest, ProgressNotificationParam,
        ServerResult,
    },
    service::{NotificationContext, PeerRequestOptions, RunningService, ServiceError},
    transport::TokioChildProcess,
};
use serde_json::{Map, Value, json};
use tokio::{process::Command, sync::broadcast, time::timeout};

use crate::{
    Error,
    config::{Config, McpServer},
};

const START_TIME: Duration = Duration::from_secs(60);
const LIST_TIME: Duration = Duration::from_secs(10);
/// The provider's own environment holds its keys.
const INHERITED: [&str; 7] = ["PATH", "HOME", "LANG", "TMPDIR", "USER", "SHELL", "TERM"];

pub(crate) struct Tools(Vec<Server>);

struct Server {
    config: McpServer,
    running: tokio::sync::Mutex<Option<Arc<Running>>>,
    /// The specifications of the tools on sale, or none while it is down.
    offered: Mutex<Vec<Value>>,
}

type Running = RunningService<RoleClient, Listener>;

struct Listener(broadcast::Sender<ProgressNotificationParam>);

impl ClientHandler for Listener {
    async fn on_progress(
        &self,
        progress: ProgressNotificationParam,
        _: NotificationContext<RoleClient>,
    ) {
        self.0.send(progress).ok();
    }
}

impl Server {
    fn failure(&self, cause: impl ToString) -> Error {
        Error::peer(&format!("the MCP server `{}` failed", self.config.command[0]), cause)
    }

    async fn connect(&self) -> Result<Arc<Running>, Error> {
        let mut running = self.running.lock().await;
        if let Some(alive) = running.as_ref().filter(|running| !running.is_transport_closed()) {
            return Ok(alive.clone());
        }
        let mut command = Command::new(&self.config.command[0]);
        let inherited = INHERITED.iter().filter_map(|name| Some((name, std::env::var_os(name)?)));
        command
            .args(&self.config.command[1..])
            .current_dir(&self.config.folder)
            .env_clear()
            .envs(inherited)
            .envs(&self.config.env)
            .kill_on_drop(true);
        let child = TokioChildProcess::new(command).map_err(|error| self.failure(error))?;
        let started = timeout(START_TIME, Listener(broadcast::Sender::new(64)).serve(child)).await;
        let started = started
            .map_err(|_| self.failure("it did not start in time"))?
            .map_err(|error| self.failure(error))?;
        Ok(running.insert(started.into()).clone())
    }

    async fn refresh(&self) -> Result<(), Error> {
        let list = async {
            let running = self.connect().await?;
            let listed = timeout(LIST_TIME, running.list_all_tools()).await;
            listed
                .map_err(|_| self.failure("it lists no tools"))?
                .map_err(|error| self.failure(error))
        };
        let listed = list.await;
        let sold =
            listed.iter().flatten().filter(|tool| self.config.tools.contains_key(&*tool.name));
        let describe = |tool: &rmcp::model::Tool| json!({"name": tool.name, "description": tool.description.as_deref().unwrap_or_default(), "inputSchema": tool.input_schema});
        *self.offered.lock().unwrap_or_else(PoisonError::into_inner) = sold.map(describe).collect();
        listed.map(drop)
    }

    fn offered(&self) -> Vec<Value> {
        self.offered.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    fn specification(&self, name: &str) -> Option<Value> {
        self.offered().into_iter().find(|tool| tool["name"] == name)
    }
}

impl Tools {
    pub(crate) async fn start(config: &Config) -> Result<Self, Error> {
        let server = |config: &McpServer| Server {
            config: config.clone(),
            running: Default::default(),
            offered: Mutex::default(),
        };
        let servers: Vec<_> = config.mcp.iter().map(server).collect();
        for server in &servers {
            server.refresh().await?;
            if let Some(missing) =
                server.config.tools.keys().find(|name| server.specification(name).is_none())
            {
                return Err(server.failure(format!(
                    "it has no tool `{missing}`. Correct `tools` in [[nostr.mcp]]"
                )));
            }
        }
        Ok(Self(servers))
    }

    pub(crate) async fn refresh(&self) {
        for failed in futures::future::join_all(self.0.iter().map(Server::refresh))
            .await
            .into_iter()
            .filter_map(Result::err)
        {
            tracing::warn!("{failed}");
        }
    }

    pub(crate) fn specifications(&self) -> Vec<Value> {
        self.0.iter().flat_map(Server::offered).collect()
    }

    fn server(&self, tool: &str) -> Result<&Server, Error> {
        let server = self.0.iter().find(|server| server.config.tools.contains_key(tool));
        server.ok_or(Error::Request("this seller has no such tool".into()))
    }

    /// In satoshis.
    pub(super) fn price(&self, tool: &str) -> u64 {
        self.0.iter().find_map(|server| server.config.tools.get(tool)).copied().unwrap_or(0)
    }

    /// The tool's input schema, as its server gives it now.
    pub(super) async fn schema(&self, tool: &str) -> Result<Value, Error> {
        let server = self.server(tool)?;
        server.refresh().await.inspect_err(|error| tracing::warn!("{error}")).ok();
        let found = server
            .specification(tool)
            .ok_or(Error::Peer("the tool is not available just now".into()))?;
        Ok(found["inputSchema"].clone())
    }

    /// Gives MCP's result, and tells `progress` how far the tool has got.
    pub(super) async fn call(
        &self,
        tool: &str,
        arguments: Map<String, Value>,
        patience: Option<Duration>,
        progress: impl Fn(String),
    ) -> Result<Value, Error> {
        let server = self.server(tool)?;
        let longest = Duration::from_secs(server.config.timeout_seconds.get().into());
        let (running, patience) =
            (server.connect().await, patience.map_or(longest, |asked| asked.min(longest)));
        let running =
            running.map_err(|_| Error::Peer("the tool's server does not start".into()))?;
        let failed = |error| match error {
            ServiceError::Timeout { .. } => {
                Error::Peer(format!("the tool took more than {} ms", patience.as_millis()))
            }
            error => Error::peer("the tool failed", error),
        };
        let mut notices = running.service().0.subscribe();
        let request = CallToolRequest::new(
            CallToolRequestParams::new(tool.to_owned()).with_arguments(arguments),
        );
        let sent = running.send_cancellable_request(
            ClientRequest::CallToolRequest(request),
            PeerRequestOptions::with_timeout(patience),
        );
        let handle = sent.await.map_err(failed)?;
        let (token, mut response) =
            (handle.progress_token.clone(), std::pin::pin!(handle.await_response()));
        loop {
            tokio::select! {
                response = &mut response => return match response.map_err(failed)? {
                    ServerResult::CallToolResult(result) => Ok(json!(result)),
                    _ => Err(Error::Peer("the tool asks for more than its arguments".into())),
                },
                Ok(notice) = notices.recv() => if notice.progress_token == token {
                    let count = notice.total.map_or(notice.progress.to_string(), |total| format!("{} of {total}", notice.progress));
                    progress(notice.message.unwrap_or(count));
                },
            }
        }
    }
}

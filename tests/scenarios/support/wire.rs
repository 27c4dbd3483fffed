//! The network between a laptop and a gateway, which can break in the middle of an answer.

use std::sync::{Arc, Mutex};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use super::World;

/// What happens after this many bytes of a response.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Break {
    /// Both ends see the connection close.
    Cut(usize),
    /// Only the customer does. The gateway's end stays open, and all that it sends is lost.
    Vanish(usize),
    /// Neither does, as when a laptop sleeps.
    Freeze(usize),
}

/// Is asked for each request to chat, and may break its response.
type Plan = Box<dyn FnMut() -> Option<Break> + Send>;

#[derive(Clone)]
pub(crate) struct Wire(Arc<Mutex<State>>);

struct State {
    plan: Plan,
    offline: bool,
}

impl Wire {
    /// Becomes the provider's public URL, from its next start.
    pub(crate) async fn before(world: &mut World) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        world.toml = world.toml.replace(&format!("\"{}\"", world.front.url), &format!("\"{url}\""));
        let wire = Self(Arc::new(Mutex::new(State { plan: Box::new(|| None), offline: false })));
        let (shared, target) = (wire.clone(), world.front.url.replace("http://", ""));
        tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                tokio::spawn(shared.clone().carry(near, target.clone()));
            }
        });
        wire
    }

    pub(crate) fn plan(&self, plan: impl FnMut() -> Option<Break> + Send + 'static) {
        self.0.lock().unwrap().plan = Box::new(plan);
    }

    pub(crate) fn break_next(&self, fault: Break) {
        let mut fault = Some(fault);
        self.plan(move || fault.take());
    }

    /// While it is offline, only requests to chat get through.
    pub(crate) fn offline(&self, offline: bool) {
        self.0.lock().unwrap().offline = offline;
    }

    async fn carry(self, mut near: TcpStream, target: String) -> std::io::Result<()> {
        let mut far = TcpStream::connect(target).await?;
        near.set_nodelay(true).and(far.set_nodelay(true))?;
        let (mut up, mut down, mut fault) = (vec![0; 1 << 16], vec![0; 1 << 16], None);
        let mut left = usize::MAX;
        while left > 0 {
            tokio::select! {
                read = near.read(&mut up) => {
                    let sent = &up[..read?];
                    let head = String::from_utf8_lossy(&sent[..sent.len().min(80)]);
                    if head.contains("/chat/completions HTTP") {
                        fault = (self.0.lock().unwrap().plan)();
                        left = match fault {
                            Some(Break::Cut(after) | Break::Vanish(after) | Break::Freeze(after)) => after.max(1),
                            None => usize::MAX,
                        };
                    } else if sent.is_empty() || (head.contains(" /services/") && self.0.lock().unwrap().offline) {
                        return Ok(());
                    } else if head.contains(" /services/") {
                        left = usize::MAX;
                    }
                    far.write_all(sent).await?;
                }
                read = far.read(&mut down) => {
                    let count = read?.min(left);
                    if count == 0 {
                        return Ok(());
                    }
                    left -= count;
                    near.write_all(&down[..count]).await?;
                }
            }
        }
        let _held = match fault {
            Some(Break::Freeze(_)) => Some(near),
            Some(Break::Vanish(_)) => near.shutdown().await.ok().and(None),
            _ => return Ok(()),
        };
        tokio::io::copy(&mut far, &mut tokio::io::sink()).await?;
        std::future::pending().await
    }
}

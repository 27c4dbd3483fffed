use std::time::Duration;

use infertab_bindings::{Rpc, platform::sleep};

/// By how many seconds two parties' nodes may differ.
const NODES_DIFFER_BY: u64 = 10;

/// The time spent waiting for one party's node to get what the other's already has.
#[derive(Default)]
pub struct Lag(u64);

impl Lag {
    /// Waits a second. False when lag no longer explains the difference.
    pub(crate) async fn wait(&mut self) -> bool {
        if self.0 == NODES_DIFFER_BY {
            return false;
        }
        self.0 += 1;
        sleep(Duration::from_secs(1)).await;
        true
    }

    /// Waits a second for a provider that may lack the wallet's last transaction. False when lag
    /// no longer explains that.
    pub async fn wait_after_write(&mut self, rpc: &Rpc) -> bool {
        rpc.seconds_since_write() <= NODES_DIFFER_BY && self.wait().await
    }
}

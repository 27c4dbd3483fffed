//! Which requests are running here.

use std::sync::{Mutex, MutexGuard, PoisonError};

use infertab_protocol::{Address, ChatId};

use super::Inference;

/// The requests that this broker is running, with their providers.
#[derive(Default)]
pub(crate) struct InFlight(Mutex<Vec<(Address, ChatId)>>);

pub(super) struct Running(Inference, ChatId);

impl InFlight {
    fn ids(&self) -> MutexGuard<'_, Vec<(Address, ChatId)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn includes(&self, id: ChatId) -> bool {
        self.ids().iter().any(|(_, running)| *running == id)
    }

    pub(super) fn has(&self, provider: Address) -> bool {
        self.ids().iter().any(|(to, _)| *to == provider)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.0.0.in_flight.ids().retain(|(_, id)| *id != self.1);
    }
}

impl Inference {
    pub(super) fn mark_running(&self, provider: Address, id: ChatId) -> Running {
        self.0.in_flight.ids().push((provider, id));
        Running(self.clone(), id)
    }
}

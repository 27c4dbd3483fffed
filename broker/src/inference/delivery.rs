//! Getting a payment to its provider. Every voucher holds the running total, so the next request
//! carries it anyway, and of several payments that wait only the last is sent.

use std::{
    sync::{Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use infertab_bindings::platform::sleep;
use infertab_protocol::{Address, Amount, B256, Payment};

use super::{Inference, setup::Device};
use crate::{background::spawn, endpoint::Endpoint};

/// How long a payment waits for later ones.
const GATHERING: Duration = Duration::from_millis(20);

/// A total that is stored, and can be signed for.
#[derive(Clone)]
pub(crate) struct Due {
    pub(super) device: Device,
    pub(super) total: Amount,
}

/// For each grant, the highest total that is not known to be delivered.
#[derive(Default)]
pub(crate) struct Undelivered(Mutex<Vec<(Due, Endpoint)>>);

impl Due {
    fn key(&self) -> Address {
        self.device.grant.message.device
    }
}

impl Undelivered {
    fn all(&self) -> MutexGuard<'_, Vec<(Due, Endpoint)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// True if none was waiting on its grant.
    fn add(&self, due: Due, endpoint: &Endpoint) -> bool {
        let mut all = self.all();
        let Some((waiting, _)) = all.iter_mut().find(|(it, _)| it.key() == due.key()) else {
            all.push((due, endpoint.clone()));
            return true;
        };
        waiting.total = waiting.total.max(due.total);
        false
    }
}

impl Inference {
    pub(super) fn payment(&self, due: &Due) -> Payment {
        self.sign(&due.device, due.total, B256::ZERO)
    }

    /// The last request that is running waits for the delivery, since its program may end next.
    pub(super) async fn deliver(&self, due: Due, endpoint: &Endpoint) {
        let (key, provider) = (due.key(), due.device.grant.message.provider);
        if self.0.undelivered.add(due, endpoint) {
            spawn(self.clone().deliver_soon(key));
        }
        if !self.0.pays_in_background && !self.0.in_flight.has(provider) {
            self.deliver_now(key).await;
        }
    }

    async fn deliver_soon(self, key: Address) {
        sleep(GATHERING).await;
        while self.deliver_now(key).await {
            sleep(GATHERING).await;
        }
    }

    /// True if a higher total has come meanwhile.
    async fn deliver_now(&self, key: Address) -> bool {
        let undelivered = &self.0.undelivered;
        let waiting = undelivered.all().iter().find(|(it, _)| it.key() == key).cloned();
        let Some((due, endpoint)) = waiting else { return false };
        // The answer is good whether or not this arrives: every later voucher includes it.
        endpoint.deliver(&self.payment(&due)).await.ok();
        let mut all = undelivered.all();
        all.retain(|(it, _)| it.key() != key || it.total > due.total);
        all.iter().any(|(it, _)| it.key() == key)
    }

    /// Delivers the payments that still wait. A program that
    /// [pays in the background](crate::Builder::pay_in_background) calls it before it ends.
    pub async fn flush(&self) {
        let keys: Vec<_> = self.0.undelivered.all().iter().map(|(due, _)| due.key()).collect();
        futures::future::join_all(keys.into_iter().map(|key| self.deliver_now(key))).await;
    }
}

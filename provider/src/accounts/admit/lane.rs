//! Each user's share of this gateway.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, PoisonError},
};

use infertab_protocol::{Address, Fault};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

use super::refusals::too_many;
use crate::config::Limits;

/// How many bodies of the largest size one user may have in memory, and all users together.
const BODIES_PER_USER: usize = 8;
const BODIES: usize = 32;

pub(super) struct Lanes {
    limits: Limits,
    lanes: Mutex<HashMap<Address, Arc<Lane>>>,
    bytes: Arc<Semaphore>,
}

pub(super) struct Lane {
    slots: Arc<Semaphore>,
    bytes: Arc<Semaphore>,
    /// Of the requests that wait for room, only the first goes back to the book.
    pub(super) turn: tokio::sync::Mutex<()>,
    /// Signals each ended request and each voucher.
    pub(super) moved: watch::Sender<()>,
}

/// One request's place in its user's lane, and the memory of its body.
pub(crate) struct Place {
    pub(super) lane: Arc<Lane>,
    shared_bytes: Arc<Semaphore>,
    body_limit: usize,
    _slot: OwnedSemaphorePermit,
    bytes: [Option<OwnedSemaphorePermit>; 2],
}

fn room(bodies: usize, limits: &Limits) -> Arc<Semaphore> {
    Arc::new(Semaphore::new(
        Semaphore::MAX_PERMITS.min(bodies.saturating_mul(limits.body_bytes.get() as usize)),
    ))
}

impl Lanes {
    pub(super) fn new(limits: Limits) -> Self {
        Self { lanes: Mutex::default(), bytes: room(BODIES, &limits), limits }
    }

    pub(super) fn enter(&self, user: Address) -> Result<Place, Fault> {
        let mut lanes = self.lanes.lock().unwrap_or_else(PoisonError::into_inner);
        if lanes.len() == lanes.capacity() {
            lanes.retain(|_, lane| Arc::strong_count(lane) > 1);
        }
        let most = self.limits.requests_per_user.get() as usize;
        let lane = lanes.entry(user).or_insert_with(|| {
            let (slots, bytes) =
                (Arc::new(Semaphore::new(most)), room(BODIES_PER_USER, &self.limits));
            Arc::new(Lane {
                slots,
                bytes,
                turn: tokio::sync::Mutex::new(()),
                moved: watch::Sender::new(()),
            })
        });
        let slot = lane.slots.clone().try_acquire_owned().map_err(|_| {
            too_many(&format!(
                "{most} requests in flight for one user (`limits.requests_per_user`)"
            ))
        })?;
        let body_limit = self.limits.body_bytes.get() as usize;
        Ok(Place {
            lane: lane.clone(),
            shared_bytes: self.bytes.clone(),
            body_limit,
            _slot: slot,
            bytes: [None, None],
        })
    }

    /// Wakes the user's waiting requests.
    pub(super) fn signal(&self, user: Address) {
        if let Some(lane) = self.lanes.lock().unwrap_or_else(PoisonError::into_inner).get(&user) {
            lane.moved.send_replace(());
        }
    }
}

impl Place {
    /// Accounts for `count` more bytes of the body, until this is dropped.
    pub(crate) fn hold(&mut self, count: usize) -> Result<(), Fault> {
        let pools = [
            (&self.lane.bytes, BODIES_PER_USER, "one user"),
            (&self.shared_bytes, BODIES, "all users"),
        ];
        for ((pool, bodies, whom), held) in pools.into_iter().zip(&mut self.bytes) {
            let more = u32::try_from(count)
                .ok()
                .and_then(|count| pool.clone().try_acquire_many_owned(count).ok());
            let more = more.ok_or_else(|| {
                too_many(&format!(
                    "{} bytes of requests in flight for {whom} ({bodies} times `limits.body_bytes`)",
                    bodies * self.body_limit
                ))
            })?;
            match held {
                Some(held) => held.merge(more),
                None => *held = Some(more),
            }
        }
        Ok(())
    }
}

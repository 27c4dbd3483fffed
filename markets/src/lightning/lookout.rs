//! When to look an invoice up: at once on a notification, and otherwise ever more seldom.

use std::{sync::Arc, time::Duration};

use infertab_protocol::B256;
use tokio::{
    sync::{Notify, watch},
    time::{Instant, sleep_until},
};

use super::{
    nwc::{News, Nwc},
    pace::Share,
};

/// The first pause, and how many lookups do not wait their turn: most payments come at once.
const WITHOUT_NEWS: (Duration, u8) = (Duration::from_millis(200), 5);
const WITH_NEWS: (Duration, u8) = (Duration::from_secs(2), 1);
/// How many lookups go before all others after a notification. The first may be refused or lag.
const AFTER_NEWS: u8 = 3;
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// Anyone can nudge, so it shortens a pause no further than this.
const NUDGED_PAUSE: Duration = Duration::from_secs(1);

pub(crate) struct Lookout {
    nwc: Arc<Nwc>,
    hash: B256,
    news: watch::Receiver<News>,
    heard: u32,
    began: Instant,
    pause: Duration,
    eager: u8,
    urgent: u8,
    /// Says that a payment may have come.
    pub(crate) nudges: Arc<Notify>,
}

impl Lookout {
    /// For a payment that should come in.
    pub(super) async fn incoming(nwc: Arc<Nwc>, hash: B256) -> Self {
        let notifies = nwc.abilities().await.is_ok_and(|abilities| abilities.notifies);
        Self::new(nwc, hash, if notifies { WITH_NEWS } else { WITHOUT_NEWS })
    }

    /// For one that goes out, in case the wallet's reply is lost or wrong.
    pub(super) fn outgoing(nwc: Arc<Nwc>, hash: B256) -> Self {
        Self::new(nwc, hash, WITH_NEWS)
    }

    fn new(nwc: Arc<Nwc>, hash: B256, (pause, eager): (Duration, u8)) -> Self {
        let (news, began, nudges) = (nwc.news(), Instant::now(), Arc::default());
        Self { nwc, hash, news, heard: 0, began, pause, eager, urgent: 0, nudges }
    }

    /// Waits until the next lookup is due.
    pub(crate) async fn due(&mut self) {
        let (Self { nwc, hash, news, heard, nudges, pause, eager, urgent, .. }, now) =
            (&mut *self, Instant::now());
        let polled = async {
            sleep_until(now + NUDGED_PAUSE.min(*pause)).await;
            if *urgent > 0 {
                return;
            }
            tokio::select! {
                () = sleep_until(now + *pause) => {}
                () = nudges.notified() => {}
            }
            match *eager {
                0 => nwc.pace.routine_turn(nwc.watched()).await,
                _ => nwc.pace.room(Share::LikelyPayment).await,
            }
        };
        let count = |news: &News| news.get(hash).copied().unwrap_or(0);
        let notified = async { news.wait_for(|news| count(news) > *heard).await.map(drop) };
        let is_notified = tokio::select! {
            () = polled => false,
            Ok(()) = notified => true,
        };
        if is_notified {
            *urgent = AFTER_NEWS;
        }
        if *urgent > 0 {
            *urgent -= 1;
            nwc.pace.room(Share::Notified).await;
        }
        *heard = count(&news.borrow());
        self.eager = self.eager.saturating_sub(1);
        self.pause = (self.pause * 3 / 2).min(LONGEST_PAUSE.max(self.began.elapsed() / 20));
    }
}

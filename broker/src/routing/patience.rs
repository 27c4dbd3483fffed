//! How long an answer is waited for. It lives as long as something is happening.

use std::time::Duration;

use tokio::{
    sync::watch,
    time::{Instant, sleep_until, timeout_at},
};

use super::{Purchase, Rules, purchase::Pulse};

/// A whole answer's keep-alives are far apart, whatever was set with streams in mind.
const LEAST_SILENCE_OF_WHOLE: Duration = Duration::from_secs(60);
/// Past this, a time is too far ahead for some clocks.
const FOREVER: Duration = Duration::from_secs(1 << 30);

pub(super) struct Patience {
    pulse: watch::Receiver<Pulse>,
    stream: bool,
    in_all: Duration,
    for_output: Duration,
    for_silence: Duration,
}

impl Patience {
    pub(super) fn new(purchase: &Purchase, stream: bool, rules: &Rules) -> Self {
        let least = if stream { Duration::ZERO } else { LEAST_SILENCE_OF_WHOLE };
        Self {
            pulse: purchase.pulse(),
            stream,
            in_all: rules.timeout.min(FOREVER),
            for_output: rules.output_timeout.min(FOREVER),
            for_silence: rules.chunk_timeout.clamp(least, FOREVER),
        }
    }

    /// The reason, once the whole time for an answer is up.
    pub(super) fn is_past(&self, sent: Instant) -> Option<String> {
        let seconds = self.in_all.as_secs();
        (sent.elapsed() >= self.in_all)
            .then(|| format!("the answer ran past the time limit of {seconds} seconds, --timeout"))
    }

    /// Ends, with the reason, when a limit is passed. `asked` is when the wait for a further chunk
    /// began.
    pub(super) async fn runs_out(&self, sent: Instant, asked: Option<Instant>) -> String {
        let (mut pulse, since) = (self.pulse.clone(), asked.unwrap_or(sent));
        let what = if asked.is_some() { "no chunk came for" } else { "no answer began in" };
        loop {
            let Pulse { heard, output } = *pulse.borrow_and_update();
            let after = |last: Option<Instant>| last.map_or(since, |last| last.max(since));
            // Not every seller sends keep-alives for a whole answer.
            let silence = (after(heard), self.for_silence, "--chunk-timeout");
            let silence = Some(silence).filter(|_| self.stream || heard.is_some());
            let limits = [Some((after(output), self.for_output, "--output-timeout")), silence];
            let (from, limit, flag) = limits.into_iter().flatten().fold(
                (sent, self.in_all, "--timeout"),
                |first, next| {
                    if next.0 + next.1 < first.0 + first.1 { next } else { first }
                },
            );
            match timeout_at(from + limit, pulse.changed()).await {
                Ok(Ok(())) => continue,
                _ => sleep_until(from + limit).await,
            }
            let cause = || format!("{what} {} seconds, {flag}", limit.as_secs());
            return self.is_past(sent).filter(|_| asked.is_some()).unwrap_or_else(cause);
        }
    }
}

//! What the checks have found, and how it is shown.

use anyhow::Result;
use console::style;
use infertab_protocol::text::one_line;
use serde::Serialize;

use crate::output::{describe, write_styled};

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Status {
    Ok,
    Warning,
    Failed,
    Skipped,
}

#[derive(Serialize)]
struct Check {
    name: &'static str,
    status: Status,
    /// What was found and, unless all is well, what to do.
    message: String,
}

#[derive(Default, Serialize)]
pub(crate) struct Findings(Vec<Check>);

impl Findings {
    pub(crate) fn is_well(&self) -> bool {
        self.0.iter().all(|check| check.status != Status::Failed)
    }

    pub(crate) fn show(&self) {
        self.0.iter().for_each(show);
    }

    pub(super) fn append(&mut self, mut more: Self) {
        self.0.append(&mut more.0);
    }

    pub(super) fn add(&mut self, name: &'static str, status: Status, message: impl AsRef<str>) {
        self.0.push(Check { name, status, message: one_line(message.as_ref()) });
    }

    /// Records a check that needs an earlier one's result, and passes its own on.
    pub(super) async fn check<T, U>(
        &mut self,
        name: &'static str,
        needed: Option<T>,
        check: impl AsyncFnOnce(T) -> Result<(U, String)>,
    ) -> Option<U> {
        let Some(needed) = needed else {
            self.add(name, Status::Skipped, "not checked, until the above is fixed");
            return None;
        };
        match check(needed).await {
            Ok((found, message)) => {
                self.add(name, Status::Ok, message);
                Some(found)
            }
            Err(error) => {
                self.add(name, Status::Failed, describe(&error));
                None
            }
        }
    }
}

fn show(Check { name, status, message }: &Check) {
    let mark = match status {
        Status::Ok => style("✓").green(),
        Status::Warning => style("!").yellow(),
        Status::Failed => style("✗").red(),
        Status::Skipped => style("-").dim(),
    };
    write_styled(&mark, &format!(" {name:<10} {message}\n"));
}

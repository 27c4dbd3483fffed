//! What the book keeps of a request that is paid for as it flows, so that any replica can extend it.

use infertab_protocol::{Amount, B256, ChatId, flow::Cut};
use serde::{Deserialize, Serialize};

use super::{Book, query::query_scalar, sql::decode};
use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Flowing {
    /// For each output token.
    pub(crate) price: Amount,
    /// Its service's credit.
    pub(crate) credit: Amount,
    pub(crate) allowed: Allowed,
    /// The grant that signed for its last window, and whose cap it counts against.
    #[serde(default)]
    pub(crate) payer: Option<B256>,
}

/// What a request's customer has allowed so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Allowed {
    pub(crate) output: u64,
    /// Set once no more will be allowed.
    pub(crate) cut: Option<Cut>,
}

impl Allowed {
    /// Extensions and readings can arrive in any order. True when `other` held news.
    pub(crate) fn merge(&mut self, other: Self) -> bool {
        let before = *self;
        self.output = self.output.max(other.output);
        self.cut = self.cut.filter(|cut| *cut == Cut::Gone).or(other.cut).or(self.cut);
        *self != before
    }
}

impl Book {
    pub(crate) async fn flowing(&self, id: ChatId) -> Result<Option<Flowing>, Error> {
        let sql = query_scalar("SELECT flowing FROM requests WHERE id = $1 AND flowing <> ''");
        let row: Option<String> = sql.bind(id.to_string()).fetch_optional(&self.pool).await?;
        row.map(|row| decode(&row)).transpose()
    }
}

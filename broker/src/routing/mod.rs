//! Buying by model name: a [`Router`] picks a provider, keeps to budgets and fails over.
//!
//! ```no_run
//! use infertab_broker::{Broker, Route, journal::Journal, routing::{Delivery, Router, Rules}};
//!
//! # async fn run(broker: Broker) -> Result<(), Box<dyn std::error::Error>> {
//! let journal = Journal::open("journal.db").await?;
//! let router = Router::builder(journal, Rules::default()).market(broker.inference()).build();
//! let body = br#"{"model": "smollm2-135m", "messages": [{"role": "user", "content": "Hi"}]}"#;
//! let routed = router.send(Route::Chat, body, None).await?;
//! if let Delivery::Whole(json) = routed.delivery {
//!     println!("{} said {}", routed.listing.seller, String::from_utf8_lossy(&json));
//! }
//! # Ok(())
//! # }
//! ```

mod adapters;
mod affinity;
mod candidate;
mod catalog;
mod error;
mod health;
mod ledger;
mod listing;
mod market;
mod model_rules;
mod objections;
mod patience;
mod purchase;
mod reading;
mod recording;
mod refusal;
mod request;
mod router;
mod rules;

pub use crate::inference::Carried;
pub use error::RouteError;
pub use ledger::{LEDGER, currency_of_chain};
pub use listing::{Deployment, Listing};
pub use market::{Delivery, Market};
pub use model_rules::{AuditRule, ModelRules};
pub use objections::NOT_ATTESTED;
pub use purchase::{Billing, Purchase};
pub use reading::Reading;
pub use request::RoutedRequest;
pub use router::{Routed, Router, RouterBuilder};
pub use rules::{Preference, Rules};

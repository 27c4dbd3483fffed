//! The book's queue of fine-tuning jobs, and their logs.

use infertab_protocol::{
    Address, Amount,
    storage::Content,
    tuning::{Event, FileId, JobId, Order, Parameters, Status, Step},
};
use serde::{Deserialize, Serialize};
use sqlx::AssertSqlSafe;

use super::{
    Book,
    query::{query, query_as, query_scalar},
    sql::{decode, encode, integer},
};
use crate::Error;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct JobRecord {
    pub(crate) order: Order,
    pub(crate) model: String,
    pub(crate) parameters: Parameters,
    /// Of one epoch.
    pub(crate) tokens: u64,
    pub(crate) created_at: u64,
    pub(crate) status: Status,
    /// How often its training has begun.
    pub(crate) attempts: u32,
    pub(crate) latest: Option<Step>,
    /// The encrypted model, once it is in the store.
    pub(crate) deliverable: Option<Content>,
    pub(crate) error: Option<String>,
    pub(crate) finished_at: Option<u64>,
    /// What its transactions were expected to cost when it was taken.
    #[serde(default)]
    pub(crate) gas_cost: Amount,
    #[serde(skip)]
    pub(crate) closed: bool,
    #[serde(skip)]
    pub(crate) closed_at: u64,
    #[serde(skip)]
    pub(crate) cancelled: bool,
    #[serde(skip)]
    pub(crate) deployed_on: Option<String>,
}

impl JobRecord {
    pub(crate) fn id(&self) -> JobId {
        self.order.id()
    }

    pub(crate) fn file(&self) -> FileId {
        FileId::of(self.order.user, self.order.dataset)
    }

    /// Whether it waits for a slot, or has one.
    pub(crate) fn is_unfinished(&self) -> bool {
        matches!(self.status, Status::Queued | Status::Running)
    }

    /// Whether its fee has been earned, and has covered its gas.
    pub(crate) fn has_paid_off(&self) -> bool {
        self.closed && self.status == Status::Succeeded && self.order.fee >= self.gas_cost
    }
}

impl Book {
    async fn select_jobs(
        &self,
        rest: &'static str,
        text: String,
        number: u64,
    ) -> Result<Vec<JobRecord>, Error> {
        let sql = AssertSqlSafe(format!(
            "SELECT state, closed_at, cancelled, deployed_on FROM jobs WHERE {rest}"
        ));
        let rows: Vec<(String, i64, i64, String)> =
            query_as(sql).bind(text).bind(integer(number)).fetch_all(&self.pool).await?;
        let record = |(state, closed_at, cancelled, service): (String, i64, i64, String)| {
            let deployed_on = Some(service).filter(|service| !service.is_empty());
            let (closed, cancelled) = (closed_at >= 0, cancelled != 0);
            let closed_at = closed_at.max(0).unsigned_abs();
            Ok(JobRecord { closed, closed_at, cancelled, deployed_on, ..decode(&state)? })
        };
        rows.into_iter().map(record).collect()
    }

    pub(crate) async fn job(&self, id: JobId) -> Result<Option<JobRecord>, Error> {
        Ok(self.select_jobs("id = $1 LIMIT $2", id.to_string(), 1).await?.pop())
    }

    /// The newest first.
    pub(crate) async fn jobs_of(&self, user: Address) -> Result<Vec<JobRecord>, Error> {
        self.select_jobs(
            "customer = $1 ORDER BY queued_ms DESC, id LIMIT $2",
            user.to_string(),
            10_000,
        )
        .await
    }

    /// In the order of the queue.
    pub(crate) async fn open_jobs(&self) -> Result<Vec<JobRecord>, Error> {
        self.select_jobs(
            "closed_at < 0 AND id <> $1 ORDER BY queued_ms, id LIMIT $2",
            String::new(),
            u64::MAX,
        )
        .await
    }

    pub(crate) async fn jobs_closed_since(&self, time: u64) -> Result<Vec<JobRecord>, Error> {
        self.select_jobs("id <> $1 AND closed_at >= $2", String::new(), time).await
    }

    /// Those that are not deployed.
    pub(crate) async fn jobs_closed_before(&self, time: u64) -> Result<Vec<JobRecord>, Error> {
        self.select_jobs(
            "deployed_on = $1 AND closed_at >= 0 AND closed_at < $2 LIMIT 1000",
            String::new(),
            time,
        )
        .await
    }

    /// Does nothing when the job is there.
    pub(crate) async fn add_job(&self, job: &JobRecord) -> Result<(), Error> {
        let sql = AssertSqlSafe(format!(
            "INSERT INTO jobs (id, customer, queued_ms, closed_at, cancelled, deployed_on, state)
             VALUES ($1, $2, {}, -1, 0, '', $3) ON CONFLICT (id) DO NOTHING",
            self.pool.now_ms()
        ));
        query(sql)
            .bind(job.id().to_string())
            .bind(job.order.user.to_string())
            .bind(encode(job)?)
            .execute(&self.pool)
            .await?;
        Ok(())
    }

    /// Stores a job's state together with the event that reports it.
    pub(crate) async fn save_job(&self, job: &JobRecord, mut event: Event) -> Result<(), Error> {
        let id = job.id().to_string();
        let mut transaction = self.pool.begin().await?;
        query("UPDATE jobs SET state = $1 WHERE id = $2")
            .bind(encode(job)?)
            .bind(&id)
            .execute(&mut transaction)
            .await?;
        let last = query_scalar("SELECT COALESCE(MAX(number), 0) FROM job_events WHERE job = $1");
        event.number = i64::unsigned_abs(last.bind(&id).fetch_one(&mut transaction).await?) + 1;
        let insert = query("INSERT INTO job_events (job, number, event) VALUES ($1, $2, $3)");
        insert
            .bind(&id)
            .bind(integer(event.number))
            .bind(encode(&event)?)
            .execute(&mut transaction)
            .await?;
        transaction.commit().await
    }

    pub(crate) async fn cancel_job(&self, id: JobId) -> Result<(), Error> {
        query("UPDATE jobs SET cancelled = 1 WHERE id = $1")
            .bind(id.to_string())
            .execute(&self.pool)
            .await?;
        Ok(())
    }

    pub(crate) async fn deploy_job(&self, id: JobId, service: Option<&str>) -> Result<(), Error> {
        let sql = query("UPDATE jobs SET deployed_on = $1 WHERE id = $2");
        sql.bind(service.unwrap_or_default()).bind(id.to_string()).execute(&self.pool).await?;
        Ok(())
    }

    pub(crate) async fn close_job(&self, id: JobId, now: u64) -> Result<(), Error> {
        let sql = query("UPDATE jobs SET closed_at = $1 WHERE id = $2");
        sql.bind(integer(now)).bind(id.to_string()).execute(&self.pool).await?;
        Ok(())
    }

    pub(crate) async fn remove_job(&self, id: JobId) -> Result<(), Error> {
        for sql in ["DELETE FROM job_events WHERE job = $1", "DELETE FROM jobs WHERE id = $1"] {
            query(sql).bind(id.to_string()).execute(&self.pool).await?;
        }
        Ok(())
    }

    /// The events that follow number `after`, oldest first.
    pub(crate) async fn events_after(
        &self,
        id: JobId,
        after: u64,
        limit: u64,
    ) -> Result<Vec<Event>, Error> {
        self.select_events(
            "SELECT event FROM job_events WHERE job = $1 AND number > $2 ORDER BY number LIMIT $3",
            id,
            after,
            limit,
        )
        .await
    }

    /// The events that precede number `before`, newest first.
    pub(crate) async fn events_before(
        &self,
        id: JobId,
        before: u64,
        limit: u64,
    ) -> Result<Vec<Event>, Error> {
        self.select_events("SELECT event FROM job_events WHERE job = $1 AND number < $2 ORDER BY number DESC LIMIT $3", id, before, limit).await
    }

    async fn select_events(
        &self,
        sql: &'static str,
        id: JobId,
        number: u64,
        limit: u64,
    ) -> Result<Vec<Event>, Error> {
        let sql = query_scalar(sql).bind(id.to_string()).bind(integer(number)).bind(integer(limit));
        let rows: Vec<String> = sql.fetch_all(&self.pool).await?;
        rows.iter().map(|row| decode(row)).collect()
    }
}

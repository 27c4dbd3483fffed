//! The book's list of datasets.

use std::collections::BTreeMap;

use infertab_protocol::{
    Address,
    storage::Content,
    tuning::{Count, DatasetFile, FileId, dataset::Summary},
};
use serde::{Deserialize, Serialize};

use super::{
    Book,
    query::{query, query_scalar},
    sql::{decode, encode, integer},
};
use crate::Error;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct FileRecord {
    pub(crate) user: Address,
    pub(crate) content: Content,
    pub(crate) filename: String,
    pub(crate) created_at: u64,
    /// Set once the file is whole and checked.
    pub(crate) summary: Option<Summary>,
    /// By model root and `max_length`, so that an order is held to the price that was quoted.
    pub(crate) counts: BTreeMap<String, Count>,
}

impl FileRecord {
    pub(crate) fn id(&self) -> FileId {
        FileId::of(self.user, self.content)
    }

    pub(crate) fn whole(&self) -> Option<DatasetFile> {
        Some(DatasetFile {
            id: self.id(),
            filename: self.filename.clone(),
            bytes: self.content.size,
            created_at: self.created_at,
            root: self.content.root,
            summary: self.summary?,
        })
    }
}

impl Book {
    pub(crate) async fn file(
        &self,
        user: Address,
        id: FileId,
    ) -> Result<Option<FileRecord>, Error> {
        let sql = query_scalar("SELECT state FROM files WHERE id = $1 AND customer = $2");
        let row: Option<String> =
            sql.bind(id.to_string()).bind(user.to_string()).fetch_optional(&self.pool).await?;
        row.as_deref().map(decode).transpose()
    }

    /// The most recently used first.
    pub(crate) async fn files(&self, user: Address) -> Result<Vec<FileRecord>, Error> {
        let sql =
            query_scalar("SELECT state FROM files WHERE customer = $1 ORDER BY used_at DESC, id");
        let rows: Vec<String> = sql.bind(user.to_string()).fetch_all(&self.pool).await?;
        rows.iter().map(|row| decode(row)).collect()
    }

    pub(crate) async fn files_unused_since(&self, time: u64) -> Result<Vec<FileRecord>, Error> {
        let sql =
            query_scalar("SELECT state FROM files WHERE used_at < $1 ORDER BY used_at LIMIT 1000");
        let rows: Vec<String> = sql.bind(integer(time)).fetch_all(&self.pool).await?;
        rows.iter().map(|row| decode(row)).collect()
    }

    pub(crate) async fn bytes_in_files(&self) -> Result<u64, Error> {
        let sql = query_scalar("SELECT CAST(COALESCE(SUM(size), 0) AS BIGINT) FROM files");
        Ok(i64::unsigned_abs(sql.fetch_one(&self.pool).await?))
    }

    /// Does nothing when the file is there.
    pub(crate) async fn add_file(&self, file: &FileRecord) -> Result<(), Error> {
        query("INSERT INTO files (id, customer, used_at, size, state) VALUES ($1, $2, $3, $4, $5) ON CONFLICT (id) DO NOTHING")
            .bind(file.id().to_string())
            .bind(file.user.to_string())
            .bind(integer(file.created_at))
            .bind(integer(file.content.size))
            .bind(encode(file)?)
            .execute(&self.pool)
            .await?;
        Ok(())
    }

    pub(crate) async fn save_file(&self, file: &FileRecord, used_at: u64) -> Result<(), Error> {
        let sql = query("UPDATE files SET state = $1, used_at = $2 WHERE id = $3");
        sql.bind(encode(file)?)
            .bind(integer(used_at))
            .bind(file.id().to_string())
            .execute(&self.pool)
            .await?;
        Ok(())
    }

    pub(crate) async fn remove_file(&self, id: FileId) -> Result<(), Error> {
        query("DELETE FROM files WHERE id = $1").bind(id.to_string()).execute(&self.pool).await?;
        Ok(())
    }
}

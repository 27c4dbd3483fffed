use std::{
    fs::{self, File, TryLockError},
    path::Path,
};

use infertab_protocol::{Address, Domain};
use sqlx::{
    SqlSafeStr,
    migrate::{MigrateError, Migration, MigrationType},
};
use tokio::sync::mpsc;

use super::{
    Book, batch,
    database::Pool,
    query::{query, query_as, query_scalar},
    sql::parse,
};
use crate::{
    Config, Error,
    config::{Location, seconds},
    error::BOOK_MISSING,
    metrics::BookMetrics,
};

const MIGRATIONS: [(i64, &str, &str); 7] = [
    (1, "book", include_str!("migrations/1_book.sql")),
    (2, "fine tuning", include_str!("migrations/2_fine_tuning.sql")),
    (3, "guests", include_str!("migrations/3_guests.sql")),
    (4, "flowing", include_str!("migrations/4_flowing.sql")),
    (5, "no waivers", include_str!("migrations/5_no_waivers.sql")),
    (6, "packed receipts", include_str!("migrations/6_packed_receipts.sql")),
    (7, "transactions", include_str!("migrations/7_transactions.sql")),
];
pub(super) const FORMAT: usize = MIGRATIONS.len();

/// Held by the one gateway that serves from a SQLite book. The system releases it when the
/// process dies.
pub(crate) struct ServingLock {
    _file: File,
}

impl ServingLock {
    pub(crate) fn take(book: &Location) -> Result<Option<Self>, Error> {
        let Location::File(path) = book else { return Ok(None) };
        let file = fs::create_dir_all(path.parent().unwrap_or(Path::new("")))
            .and_then(|()| File::create(path.with_added_extension("lock")))
            .map_err(|error| unusable(book, error))?;
        match file.try_lock() {
            Ok(()) => Ok(Some(Self { _file: file })),
            Err(TryLockError::WouldBlock) => Err(unusable(
                book,
                "another gateway is serving from it. Stop that one, or give replicas a PostgreSQL book",
            )),
            Err(TryLockError::Error(error)) => Err(unusable(book, error)),
        }
    }
}

impl Book {
    /// Opens and migrates the book, and returns it with its provider. Vouchers are worth nothing
    /// to another provider or on another deployment, so a book refuses both. Only a caller that
    /// names the `provider` can set one up.
    pub(crate) async fn open(
        config: &Config,
        provider: Option<Address>,
        domain: &Domain,
        metrics: BookMetrics,
    ) -> Result<(Self, Address), Error> {
        let location = &config.book;
        let pool = in_format(location, provider.is_some(), FORMAT).await?;

        let deployment = (domain.chain_id().to_string(), domain.contract().to_string());
        if let Some(provider) = provider {
            query("INSERT INTO book (one, provider, chain_id, contract, era) VALUES (1, $1, $2, $3, 1) ON CONFLICT (one) DO NOTHING")
                .bind(provider.to_string())
                .bind(&deployment.0)
                .bind(&deployment.1)
                .execute(&pool)
                .await?;
        }
        let row: Option<(String, String, String)> =
            query_as("SELECT provider, chain_id, contract FROM book").fetch_optional(&pool).await?;
        let (owner, chain_id, contract) = row.ok_or_else(|| unusable(location, BOOK_MISSING))?;
        let owner: Address = parse(&owner)?;
        if provider.is_some_and(|provider| provider != owner)
            || (&chain_id, &contract) != (&deployment.0, &deployment.1)
        {
            let reason = format!(
                "it belongs to provider {owner} on chain {chain_id}, contract {contract}. Use that wallet and network, or set `book` to a new one"
            );
            return Err(unusable(location, reason));
        }

        let (changes, queue) = mpsc::channel(4096);
        tokio::spawn(batch::keep_writing(pool.clone(), queue, metrics));
        Ok((Self { pool, changes, lease: seconds(config.lease_seconds) }, owner))
    }
}

/// The database, in `format`.
pub(super) async fn in_format(
    location: &Location,
    create: bool,
    format: usize,
) -> Result<Pool, Error> {
    let pool = connect(location, create).await?;
    migrate(&pool, format).await.map_err(|reason| unusable(location, reason)).map(|()| pool)
}

/// The format that a book has now, or this release's if that is earlier.
pub(super) async fn format_of(location: &Location) -> Result<usize, Error> {
    let pool = connect(location, false).await?;
    let applied =
        query_scalar::<i64>("SELECT COUNT(*) FROM _sqlx_migrations").fetch_one(&pool).await;
    pool.close().await;
    applied.map(|count| FORMAT.min(count as usize)).map_err(|error| unusable(location, error))
}

/// The tables of `format`, in memory.
pub(super) async fn empty_book(format: usize) -> Result<Pool, Error> {
    let pool =
        Pool::sqlite(Path::new(":memory:")).map_err(|error| Error::Book(error.to_string()))?;
    migrate(&pool, format).await.map_err(Error::Book).map(|()| pool)
}

async fn connect(location: &Location, create: bool) -> Result<Pool, Error> {
    let pool = match location {
        Location::File(path) if !create && !path.exists() => {
            return Err(unusable(location, BOOK_MISSING));
        }
        Location::File(path) => {
            let path = std::path::absolute(path).map_err(|error| unusable(location, error))?;
            Pool::sqlite(&path)
        }
        Location::Postgres(url) => Pool::postgres(url).await,
    };
    pool.map_err(|error| unusable(location, error))
}

async fn migrate(pool: &Pool, format: usize) -> Result<(), String> {
    let migrations = MIGRATIONS.map(|(version, name, sql)| {
        Migration::new(version, name.into(), MigrationType::Simple, sql.into_sql_str(), false)
    });
    match pool.migrate(migrations[..format].into()).await {
        Ok(None) => Ok(()),
        Ok(Some(MigrateError::VersionMissing(format))) => {
            Err(format!("it has format {format}, which needs a later infertab. Upgrade"))
        }
        Ok(Some(other)) => Err(other.to_string()),
        Err(Error::Book(cause)) => Err(cause),
        Err(other) => Err(other.to_string()),
    }
}

pub(super) fn unusable(book: &Location, reason: impl ToString) -> Error {
    Error::BookUnusable { book: book.to_string(), reason: reason.to_string() }
}

#[cfg(test)]
mod tests {
    use infertab_protocol::Amount;

    use super::*;
    use crate::accounts::{
        account::Moment,
        book::{Lookup, Scope},
    };

    async fn open_sample(dump: &str, contract: &str) -> (Book, Domain, tempfile::TempDir) {
        let folder = tempfile::tempdir().unwrap();
        let file = "version = 1\nlisten = \"127.0.0.1:0\"\nbook = \"a book?#%.db\"";
        let config = Config::parse(file, &folder.path().join("provider.toml")).unwrap();
        let Ok(Pool::Sqlite(db)) = connect(&config.book, true).await else { panic!("no book") };
        let dump = dump.to_owned();
        db.run(move |db| db.execute_batch(&dump)).await.unwrap();
        db.close().await;
        assert!(folder.path().join("a book?#%.db").exists());
        let domain = Domain::new(31337, contract.parse().unwrap());
        let (book, _) = Book::open(&config, None, &domain, BookMetrics::default()).await.unwrap();
        (book, domain, folder)
    }

    #[tokio::test]
    async fn a_fee_that_an_earlier_format_waived_is_claimed_after_all() {
        let dump = include_str!("../../../formats/book-4.sql").to_owned()
            + r#"UPDATE accounts SET claim_by = -1; UPDATE grants SET active = 0,
            state = replace(state, '"allotted":"0","waived":"0"', '"allotted":"7","waived":"7"');"#;
        let (book, _, _folder) =
            open_sample(&dump, "0xc5B2E29BDD6f6D1b58C32a14f8a6C163C6e4ABEb").await;
        let (at, users) = (Moment { now: 1, lock_time: 30 }, book.to_claim_by(1).await.unwrap());
        let account = book.account(Scope::user(users[0]), at).await.unwrap();
        assert_eq!(account.collectable(at), Amount::from_units(7));
    }

    #[tokio::test]
    async fn an_account_in_memory_gives_way_to_another_processs_write() {
        let folder = tempfile::tempdir().unwrap();
        let file = "version = 1\nlisten = \"127.0.0.1:0\"\nbook = \"book.db\"";
        let config = Config::parse(file, &folder.path().join("provider.toml")).unwrap();
        let (domain, at) = (Domain::new(1, Default::default()), Moment { now: 1, lock_time: 30 });
        let provider = Some(Address::ZERO);
        let open =
            async || Book::open(&config, provider, &domain, Default::default()).await.unwrap().0;
        let (books, scope) = ([open().await, open().await], Scope::user(Default::default()));
        for book in [0, 0, 1, 0, 1, 1].map(|number| &books[number]) {
            book.update(scope.clone(), at, |it, _| it.billed += Amount::COIN).await.unwrap();
        }
        assert_eq!(books[0].account(scope, at).await.unwrap().billed, Amount::COIN * 6);
    }

    #[tokio::test]
    async fn a_backup_leaves_an_earlier_book_and_its_copy_as_that_release_reads_them() {
        let folder = tempfile::tempdir().unwrap();
        let [old, copy] = ["old", "copy"].map(|name| folder.path().join(name));
        let db = rusqlite::Connection::open(&old).unwrap();
        db.execute_batch(include_str!("../../../formats/book-3.sql")).unwrap();
        crate::back_up_book(&Location::File(old.clone()), &copy).await.unwrap();
        for file in [old, copy] {
            let sql = "SELECT state FROM guest_accounts WHERE market = 'lightning'";
            let db = rusqlite::Connection::open(&file).unwrap();
            assert!(db.query_row(sql, [], |row| row.get::<_, String>(0)).unwrap().contains("280"));
            assert_eq!(format_of(&Location::File(file)).await.unwrap(), 3);
        }
    }

    #[tokio::test]
    async fn a_book_of_format_7_opens_whole() {
        let dump = include_str!("../../../formats/book-7.sql");
        let (book, _, _folder) =
            open_sample(dump, "0xb8259C86700c141e8087460Ca9335C76a5f93d2D").await;
        let (spent, mut fees) = (book.transactions_since(0).await.unwrap(), Amount::ZERO);
        let cost: Amount = spent.iter().map(|it| it.cost).sum();
        assert_eq!(cost, Amount::from_units(1_019_548_021_997_537));
        book.each_receipt(0, |_, receipt| fees += receipt.fee).await.unwrap();
        let payouts: Vec<_> = spent.iter().filter_map(|it| Some(it.payout?.0)).collect();
        assert_eq!((fees, payouts), ("0.00014".parse().unwrap(), vec![fees]));
    }

    #[tokio::test]
    async fn a_book_of_format_6_opens_whole() {
        let dump = include_str!("../../../formats/book-6.sql");
        let (book, domain, _folder) =
            open_sample(dump, "0x490f637474051b559C3D367c152BFe6eb38664c3").await;
        let at = Moment { now: 1_798_164_900, lock_time: 30 };
        let user = book.customers().await.unwrap()[0];
        let account = book.account(Scope::user(user), at).await.unwrap();
        assert_eq!(account.collectable(at), "0.000132".parse().unwrap());
        let id = "chatcmpl-8799fd9791813c7c2d4dc88c46b1c0ce7184ad48b4f3499e4ba48e8680460afa";
        let found = book.lookup(id.parse().unwrap()).await.unwrap();
        let Lookup::Ended(receipt) = found else { panic!("no receipt") };
        assert_eq!(receipt.signer(&domain), account.acknowledged_signer);
    }

    #[tokio::test]
    async fn a_book_of_format_5_opens_whole() {
        let dump = include_str!("../../../formats/book-5.sql");
        let (book, _, _folder) =
            open_sample(dump, "0xb484211Abc68d13905CD2f7434aF74183234fF1c").await;
        let at = Moment { now: 1_798_109_920, lock_time: 30 };
        let user = book.to_claim_by(u64::MAX).await.unwrap()[0];
        let account = book.account(Scope::user(user), at).await.unwrap();
        assert_eq!(account.collectable(at), "0.000613".parse().unwrap());
        let followed = book.followed().await.unwrap().unwrap();
        assert_eq!((account.read.time, followed.skipped_to), (1_798_109_875, 3));
    }

    #[tokio::test]
    async fn a_book_of_format_4_opens_whole() {
        let dump = include_str!("../../../formats/book-4.sql");
        let (book, _, _folder) =
            open_sample(dump, "0xc5B2E29BDD6f6D1b58C32a14f8a6C163C6e4ABEb").await;
        let id = "chatcmpl-713eb80f8cec5f0f3913b6f03096a80d72684b5831555abd6d3909aa570b17f3"
            .parse()
            .unwrap();
        let flowing = book.flowing(id).await.unwrap().unwrap();
        assert_eq!((flowing.allowed.output, flowing.price), (2049, "0.000004".parse().unwrap()));
        assert!(matches!(book.lookup(id).await.unwrap(), Lookup::Running));
    }

    #[tokio::test]
    async fn a_book_of_format_3_opens_whole() {
        #[derive(serde::Serialize, serde::Deserialize)]
        struct Order(serde_json::Value);
        impl crate::MarketOrder for Order {
            fn keep_until(&self) -> Option<u64> {
                None
            }
        }
        let (book, _, _folder) = open_sample(
            include_str!("../../../formats/book-3.sql"),
            "0x530cc0364881c45E12F0e86E41dffAF32ddE4992",
        )
        .await;
        let markets =
            crate::MarketBook::<serde_json::Value, Order>::new(book, "lightning", String::new());
        assert_eq!(markets.accounts().await.unwrap()[0].1["credit"], 280);
        let order =
            markets.order("bbbd643866fa507ae0aff84eba7b6215764482f43d783221eb30ee39c1983b28").await;
        assert_eq!(order.unwrap().unwrap().0["price"], 1330);
    }

    #[tokio::test]
    async fn a_book_of_format_2_opens_whole() {
        let (book, _, _folder) = open_sample(
            include_str!("../../../formats/book-2.sql"),
            "0x2c5d160CF9F1243d61A4BDECD46f32aE58eF97c1",
        )
        .await;
        let id = "ftjob-4c66f5cb5565fd620c0734d5acadb1d0a6114999a35f05023d63dc5e08396bf9"
            .parse()
            .unwrap();
        let job = book.job(id).await.unwrap().unwrap();
        assert_eq!((job.id(), job.tokens, job.deliverable.is_some()), (id, 1788, true));
        let file = book.file(job.order.user, job.file()).await.unwrap().unwrap();
        assert_eq!((file.whole().unwrap().summary.examples, file.counts.len()), (32, 1));
        assert_eq!(book.events_after(id, 1, 9).await.unwrap()[0].metrics.unwrap().steps, 24);
    }

    #[tokio::test]
    async fn a_book_of_format_1_opens_whole() {
        let dump = include_str!("../../../formats/book-1.sql");
        let (book, domain, _folder) =
            open_sample(dump, "0x61480b9200E6EF3ecb0D67596c7E2b7D26CD6A6C").await;
        assert!(book.open_jobs().await.unwrap().is_empty());
        let at = Moment { now: 1_797_751_900, lock_time: 30 };
        let account = book
            .account(Scope::user(book.to_claim_by(u64::MAX).await.unwrap()[0]), at)
            .await
            .unwrap();
        let coins = |text: &str| text.parse::<Amount>().unwrap();
        assert_eq!(
            (account.billed, account.collectable(at)),
            (coins("0.000563"), coins("0.000512"))
        );
        let id = "chatcmpl-8ce5a2e6d8c25878399d5a851ee7f5c5df22a75da64e6e4e072b1ceebfa5a1b2"
            .parse()
            .unwrap();
        let Lookup::Ended(receipt) = book.lookup(id).await.unwrap() else { panic!("no receipt") };
        assert_eq!(receipt.signer(&domain), account.acknowledged_signer);
        assert_eq!(book.followed().await.unwrap().unwrap().block, 6);
    }
}

//! Backing the book up, and moving it to PostgreSQL.

use std::{fs, path::Path};

use anyhow::{Result, anyhow, bail, ensure};
use infertab_provider::{Config, Copied, back_up_book, config::Location, move_book};
use serde_json::json;
use toml_edit::DocumentMut;

use crate::{
    files,
    output::{Output, waiting},
    settings::Settings,
};

const BOOK: &str = "provider.db";
const KEYSTORE: &str = "keystore.json";

pub(super) async fn back_up(
    path: &Path,
    folder: &Path,
    settings: &Settings,
    output: Output,
) -> Result<()> {
    let config = Config::load(path)?;
    if folder.exists() && !fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_none()) {
        return Err(files::already_there(folder));
    }
    fs::create_dir_all(folder).map_err(|error| files::unwritable(folder, &error))?;
    let Copied { provider, rows, .. } =
        waiting("Copying the book", back_up_book(&config.book, &folder.join(BOOK))).await?;
    // The copy of the file names the copies beside it.
    let mut document: DocumentMut = files::read(path)?.parse()?;
    document["book"] = toml_edit::value(BOOK);
    let mut names = vec![BOOK, "provider.toml"];
    let mut missing = match settings.keys.keystore_of(provider, config.keystore.as_deref()) {
        Some(keystore) => {
            files::create(&folder.join(KEYSTORE), &files::read(keystore)?)?;
            document["keystore"] = toml_edit::value(KEYSTORE);
            names.push(KEYSTORE);
            "\nThe keystore's password is not in it.".into()
        }
        None => format!(
            "\nThe key of {provider} is in no keystore here, so keep a copy of it elsewhere."
        ),
    };
    files::create(&folder.join("provider.toml"), &document.to_string())?;
    if config.fine_tuning.is_some() {
        missing += "\nThe datasets and models in `storage` are not in it.";
    }
    output.result(
        &json!({"folder": folder.to_string_lossy(), "files": names, "rows": rows}),
        format!(
            "Saved {} in {}. The book has {rows} rows.{missing}",
            names.join(", "),
            folder.display()
        ),
    );
    Ok(())
}

pub(super) async fn move_to(path: &Path, database: String, output: Output) -> Result<()> {
    let Location::File(file) = Config::load(path)?.book else {
        bail!("the book is in PostgreSQL already");
    };
    let Ok(Location::Postgres(url)) = Location::try_from(database.clone()) else {
        bail!(
            "that is no URL such as postgres://user@host/database. Percent-encode special characters in it"
        );
    };
    ensure!(
        url.password().is_none() && url.query_pairs().all(|(name, _)| name != "password"),
        "the URL goes into the provider's file, so give its password in PGPASSWORD instead"
    );
    let mut document: DocumentMut = files::read(path)?.parse()?;
    document["book"] = toml_edit::value(database);
    // The file must be usable with its new book before anything is copied.
    let (text, moved) = (document.to_string(), file.with_added_extension("moved"));
    let book = Config::parse(&text, path)?.book;
    if moved.exists() {
        return Err(files::already_there(&moved));
    }
    let switch = || {
        files::rewrite(path, &text).map_err(|error| {
            anyhow!("the book is copied, but {error}. Set `book` to the database by hand before you serve again")
        })?;
        // Serving from the old book would accept used headers again.
        fs::rename(&file, &moved).map_err(|error| {
            anyhow!(
                "the book has moved, but {} cannot be renamed ({error}). Never serve from it again",
                file.display()
            )
        })
    };
    let rows = waiting("Copying the book", move_book(&file, &url, switch)).await?.rows;
    output.result(
        &json!({"book": book.to_string(), "rows": rows, "old": moved.to_string_lossy()}),
        format!(
            "Moved {rows} rows to {book}, and set `book` in {}. Start the gateway again.\nThe old book is now {}. Never serve from it again.",
            path.display(),
            moved.display()
        ),
    );
    Ok(())
}
